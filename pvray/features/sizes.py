"""Follow a plant's size along its timeline."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pvray.arrays import Floats
from pvray.data.site.size_changes import Day, SizeRecord
from pvray.features.schedule import DAY
from pvray.features.timeline import Timeline

_BRIGHT = 0.25  # clear-sky power per unit
_VALID_SHARE = 0.7


def with_sizes(timeline: Timeline, record: SizeRecord, now: int | None = None) -> Timeline:
    """Give the timeline `record`, carried on over the days that were known by `now`."""
    if not timeline.site.rules.follows_size:
        return timeline
    return replace(timeline, sizes=record.after(_days(timeline, record.until, now), timeline.site.rules))


def _days(timeline: Timeline, since: int, now: int | None) -> Iterator[Day]:
    site, columns = timeline.site, timeline.columns
    per_day, midnight = DAY // site.step_seconds, -round(site.longitude * 240)
    first = max(since, timeline.start)
    first += (midnight - first) % DAY
    row = -((timeline.start - first) // site.step_seconds)
    count = (len(timeline) - row) // per_day
    if (count := count if now is None else min(count, (now - site.seconds_to_arrive - first) // DAY)) <= 0:
        return
    rows = row + np.arange(count * per_day).reshape(count, per_day)
    time, clear, truth = timeline.time[rows], columns["solar.clear_power"][rows], columns["truth"][rows]
    bright = clear > np.maximum(_BRIGHT, clear.max(axis=1, keepdims=True) / 2)
    valid = bright & columns["typical"][rows]
    enough = valid.sum(axis=1) >= np.maximum(_VALID_SHARE * bright.sum(axis=1), 3)
    # A plateau says nothing about the size, and its days would pass for even ones.
    limit = site.plateau_kw(time) / site.capacity_kw
    enough &= (valid & (np.abs(truth / limit - 1) < 0.02)).sum(axis=1) < 0.25 * valid.sum(axis=1)
    size = site.stated_size(time) * (site.unit_kw / site.capacity_kw)
    power = np.where(valid, truth / size, np.nan)[enough]
    low, upper, high = _quantiles(power / np.maximum(clear[enough], _BRIGHT), (0.2, 0.75, 0.9))
    promised = promised_index = np.full(len(power), np.nan)
    if "future.sky_index" in columns:
        (promised,) = _quantiles(np.where(bright, columns["future.sky_index"][rows], np.nan)[enough], (0.5,))
        expected = np.where(valid, columns["future.sun_power"][rows], np.nan) / np.maximum(clear, _BRIGHT)
        (promised_index,) = _quantiles(expected[enough], (0.75,))
    sunny = np.where(
        np.isnan(promised),
        (low > 0.8 * high) * 0.5 + (low > 0.7 * high) * 0.5,
        (low > 0.7 * high) * 0.5 + (promised > 0.7) * 0.5,
    )
    starts = first + DAY * np.flatnonzero(enough)
    values = (starts, starts + DAY + site.seconds_to_arrive, upper, *_quantiles(power, (0.75,)), sunny)
    values += (np.where(np.isnan(promised_index), np.array(None), promised_index),)
    yield from map(Day._make, zip(*(column.tolist() for column in values), strict=True))


def _quantiles(table: Floats, levels: Sequence[float]) -> Floats:
    """[level, row] of [row, value] with gaps, by the nearest rank. numpy's `nanquantile` loops over the rows."""
    ranks = np.rint(np.multiply.outer(levels, np.isfinite(table).sum(axis=1) - 1)).astype(int)
    return np.sort(table)[np.arange(len(table)), ranks].astype(np.float64).round(4)
