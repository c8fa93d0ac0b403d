"""Find, from past days only, that a plant has grown or that part of it has failed.

The yardstick is the plant's own best hours against the clear sky. Clouds only ever take away, so a few days far above
all recent ones prove growth. A loss needs days that were sunny by their even course and by the forecast, and still low.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pvray.arrays import Floats, Ints
from pvray.site import SiteRules
from pvray.values import Value

_DAY = 86400
_REFERENCE_DAYS = 40
_FEWEST_REFERENCE_DAYS = 10
_SOUND_REFERENCE_DAYS = 25
_LONGEST_WAIT_DAYS = 21
_SETTLING_DAYS = 21
"""For this long after its start, a change is measured again."""
_PROOF_DAYS = 3
_SEASONED_DAYS = 180
_GROWTH, _LOSS = 1.17, 0.7
_MODEST_GROWTH = 1.1
_LOSSES = ((0.6, 2), (_LOSS, 4))
"""The share of the usual index that no day exceeds, and the sunny days that then prove a loss."""
_SAME = 0.1
"""A size this near an earlier one is taken for a return to it."""


class Day(NamedTuple):
    """A solar day's brightest hours, with power per unit of the stated capacity."""

    start: int
    known_at: int
    clear_index: float
    """The upper quartile of power over the clear sky's."""
    power: float
    """The upper quartile of power."""
    sunny: float
    """1 if both its even course and the forecast say so, and a half if one of them does."""
    promised: float | None = None
    """Like `clear_index`, of the power that the weather forecast promised."""


class SizeChange(NamedTuple):
    start: int
    found_at: int
    size: float
    """From `start` on, over the stated capacity. A later finding with the same start replaces it."""
    repaired_by: float = 0
    """For a loss, the index that shows it to be over."""


class SizeRecord(Value):
    """All that is needed to go on looking. Times are seconds since 1970."""

    changes: tuple[SizeChange, ...] = ()
    """In the order in which they were found."""
    days: tuple[Day, ...] = ()
    """The last weeks' days that had enough measurements."""
    peaks: tuple[float, ...] = ()
    """The highest powers of the days before those, each per unit of the size of its time."""
    clearest: tuple[float, ...] = ()
    """The same of their clear-sky indices."""
    days_seen: int = 0

    @property
    def until(self) -> int:
        """The end of the last day that was looked at."""
        return self.days[-1].start + _DAY if self.days else 0

    def known_at(self, times: Ints) -> Ints:
        """Count the changes that had been found by each time."""
        return np.searchsorted([change.found_at for change in self.changes], times, side="right")

    def settled(self, now: int | None = None) -> list[SizeChange]:
        """List the changes as they were last measured by `now`, with the time at which each was first found."""
        settled: dict[int, SizeChange] = {}
        for change in (change for change in self.changes if now is None or change.found_at <= now):
            settled[change.start] = settled.get(change.start, change)._replace(size=change.size)
        return list(settled.values())

    def after(self, new_days: Iterable[Day], rules: SiteRules) -> "SizeRecord":
        """Take in the days that follow `until`, one at a time."""
        changes, days, peaks = list(self.changes), list(self.days), list(self.peaks)
        clearest, seen = list(self.clearest), self.days_seen
        for day in (day for day in new_days if day.start >= self.until):
            days.append(day)
            seen += 1
            while days[0].start < day.start - (_REFERENCE_DAYS + _LONGEST_WAIT_DAYS) * _DAY:
                old = days.pop(0)
                size = float(size_at(changes, np.array(old.start)))
                peaks = sorted([*peaks, old.power / size])[-_PROOF_DAYS:]
                clearest = sorted([*clearest, old.clear_index / size])[-_PROOF_DAYS:]
            if len(days) < _FEWEST_REFERENCE_DAYS + _PROOF_DAYS:
                continue
            if change := _change(changes, days, _Earlier(peaks, clearest, seen), rules):
                changes.append(change)
        update = {"changes": tuple(changes), "days": tuple(days), "days_seen": seen}
        return self.model_copy(update=update | {"peaks": tuple(peaks), "clearest": tuple(clearest)})


def size_at(changes: Sequence[SizeChange], time: Ints) -> Floats:
    sizes = {change.start: change.size for change in changes}
    return np.array([1.0, *sizes.values()], np.float32)[np.searchsorted(list(sizes), time, side="right")]


class _Earlier(NamedTuple):
    """What is kept of the days that have left the record."""

    peaks: Sequence[float]
    clearest: Sequence[float]
    days_seen: int


class _Days(NamedTuple):
    """Columns of days, with power per unit of the size of their time."""

    start: Ints
    size: Floats
    clear_index: Floats
    power: Floats
    sunny: Floats
    promised: Floats

    def between(self, first: int, end: float = np.inf) -> "_Days":
        return _Days._make(column[slice(*np.searchsorted(self.start, [first, end]))] for column in self)

    def around(self, start: int) -> tuple["_Days", "_Days"]:
        return self.between(start - _REFERENCE_DAYS * _DAY, start), self.between(start)

    def promised_on_best(self, count: int) -> Floats:
        return self.promised[np.argsort(self.clear_index)[-count:]]

    @property
    def clear(self) -> float:
        """The mean index of the days that come near the second best. In a dull month they are few."""
        second_best = np.sort(self.clear_index)[-2:][0]
        return float(self.clear_index[np.abs(self.clear_index - second_best) <= 0.1 * second_best].mean())

    @property
    def usual(self) -> float:
        """The index of a sunny day, or NaN where there were too few."""
        sunny = self.clear_index[self.sunny == 1]
        return float(np.median(sunny)) if len(sunny) >= _PROOF_DAYS else np.nan


def _change(
    changes: Sequence[SizeChange], recent: Sequence[Day], earlier: _Earlier, rules: SiteRules
) -> SizeChange | None:
    """Judge the newest day: does it prove a new change, or tell more about the last one?"""
    start, _, index, power, sunny, promised = map(np.array, zip(*recent, strict=True))
    size, now = size_at(changes, start), recent[-1]
    days = _Days(start, size, index / size, power / size, sunny, promised.astype(float))
    last = changes[-1] if changes else None
    least = _MODEST_GROWTH if rules.weighs_size_changes else _GROWTH
    if last and last.repaired_by:
        repaired = start[(start >= max(last.start, now.start - 7 * _DAY)) & (index > last.repaired_by)]
        if len(repaired) >= 2:
            size_before = float(size_at(changes, np.array(last.start - 1)))
            return SizeChange(max(int(repaired[0]), last.start + _DAY), now.known_at, round(size_before, 3))
    earliest = max(now.start - _LONGEST_WAIT_DAYS * _DAY, last.start + _PROOF_DAYS * _DAY if last else 0)
    for first in _candidates(days, earliest, least):
        before, after = days.around(first)
        if len(before.start) < _FEWEST_REFERENCE_DAYS:
            continue
        peak = np.sort([*earlier.peaks, *days.between(0, first).power])[-_PROOF_DAYS]
        shrunk = _has_shrunk(before, after, rules)
        has_grown = _has_grown if rules.weighs_size_changes else _has_grown_much
        if not (shrunk or has_grown(before, after, peak, earlier)):
            continue
        if (measured := _measured(before, after, rules)) != round(float(size[-1]), 3):
            return SizeChange(first, now.known_at, measured, 0.85 * before.usual * float(size[-1]) if shrunk else 0)
    if last is None or last.size == 1:
        return None
    earlier_sizes = [change.size for change in changes if change.start < last.start]
    is_return = rules.weighs_size_changes and last.size in earlier_sizes
    if now.start < last.start + _SETTLING_DAYS * _DAY and not is_return:
        measured = _measured(*days.around(last.start), rules)
        if abs(measured / last.size - 1) > 0.02:
            return last._replace(found_at=now.known_at, size=measured)
    return None


def _candidates(days: _Days, earliest: int, growth: float) -> list[int]:
    """List the starts worth a closer look: of the days that top the week before them, and of a run of low days."""
    index = days.clear_index
    since = np.maximum.accumulate(index[::-1])[::-1]
    week_before = np.sort([np.roll(index, back) for back in range(1, 8)], axis=0)[-2]
    striking = (index > growth * week_before) & (index[-1] > week_before) | (since < _LOSS * index.max())
    return days.start[:-1][(striking & (days.start >= earliest))[:-1]].tolist()


def _has_grown(before: _Days, after: _Days, peak: float, earlier: _Earlier) -> bool:
    """The better the days before show what a clear sky gives, the less growth is needed to stand out from them."""
    best_before = np.sort(before.clear_index)[::-1]
    ceiling = best_before[1]
    high = after.clear_index > _MODEST_GROWTH * ceiling
    sunny = after.clear_index[after.sunny == 1]
    if not (high[0] and high.sum() >= _PROOF_DAYS) or 3 * (sunny < ceiling).sum() > len(sunny):
        return False
    gain = np.sort(after.clear_index)[-_PROOF_DAYS] / ceiling
    if after.size[-1] < 1:
        return bool(gain > _GROWTH)
    # The first sun after a dull month is high too, but it sets no record of power once a bright season has been seen.
    # Only the first high days count, since the coming summer will set records by itself.
    record = np.count_nonzero(after.power[high][: 2 * _PROOF_DAYS] > _MODEST_GROWTH * peak) >= _PROOF_DAYS
    if record and earlier.days_seen > _SEASONED_DAYS:
        return True
    if gain * ceiling < _MODEST_GROWTH * min(earlier.clearest, default=0):
        return False  # it is back at what it gave before snow or dirt
    unexplained = gain / max(_promised_change(before.promised_on_best(5), after.promised_on_best(_PROOF_DAYS)), 1)
    is_long, has_seen_sun = len(before.start) >= _SOUND_REFERENCE_DAYS, bool(np.isfinite(before.usual))
    if is_long and has_seen_sun and best_before[5] > 0.92 * ceiling:  # six days agree on what a clear sky gives
        return bool(gain > 1.16 and unexplained > 1.08 and (high.sum() > _PROOF_DAYS or gain > 1.3))
    least_gain, least_unexplained = (1.3, 1.2) if is_long else (1.5, 1.3)
    stays_high = (sunny >= ceiling).all()
    return bool((record or has_seen_sun) and stays_high and gain > least_gain and unexplained > least_unexplained)


def _promised_change(before: Floats, after: Floats) -> float:
    """Return the ratio of some days to earlier ones that the weather forecast explains; 1 where there was none."""
    before, after = before[before > 0], after[after > 0]
    return float(after.mean() / before.mean()) if len(before) and len(after) else 1


def _has_grown_much(before: _Days, after: _Days, peak: float, earlier: _Earlier) -> bool:
    """The test of bundles from before `weighs_size_changes`."""
    ceiling = np.sort(before.clear_index)[-2]
    high = after.clear_index > _GROWTH * ceiling
    if not (high[0] and high.sum() >= _PROOF_DAYS) or (after.clear_index[after.sunny == 1] < ceiling).any():
        return False
    # The first sun after a dull month is high too, but it sets no record of power once a bright season has been seen.
    record = np.count_nonzero(after.power > _GROWTH * peak) >= _PROOF_DAYS
    if after.size[-1] < 1 or (record and earlier.days_seen > _SEASONED_DAYS):
        return True
    return bool((record or np.isfinite(before.usual)) and np.sort(after.clear_index)[-_PROOF_DAYS] > 1.3 * ceiling)


def _has_shrunk(before: _Days, after: _Days, rules: SiteRules) -> bool:
    best = after.clear_index.max()
    # Haze and snow vary from day to day, whereas sunny days reach the same share of a smaller plant.
    near_best = after.clear_index > 0.8 * best
    evidence = after.sunny[near_best].sum()
    if not evidence or best > _LOSS * before.usual:
        return False
    share = np.maximum(best / before.usual, _ratio(before, after))
    if rules.weighs_size_changes:
        share /= min(
            _promised_change(before.promised[before.sunny == 1], after.promised[near_best & (after.sunny > 0)]), 1
        )
    return bool(share > 0.15 and any(share < most and evidence >= needed for most, needed in _LOSSES))


def _ratio(before: _Days, after: _Days) -> float:
    """Compare the best two fifths of the days on each side of a change."""
    low, high = (np.sort(side.clear_index)[-max(round(0.4 * len(side.start)), 2) :].mean() for side in (before, after))
    return float(high / low)


def _measured(before: _Days, after: _Days, rules: SiteRules) -> float:
    ratio = _ratio(before, after)
    # The days since a loss may not include a clear one, whereas those that prove growth are clear.
    if rules.weighs_size_changes and after.size[-1] * ratio > before.size[-1]:
        ratio = after.clear / before.clear
    size = after.size[-1] * ratio
    if before.size[-1] < 1:  # a repair gives back no more than was lost
        size = min(size, 1)
    return round(float(next((known for known in (1, *before.size) if abs(size / known - 1) < _SAME), size)), 3)
