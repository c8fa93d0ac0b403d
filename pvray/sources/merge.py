"""A plant's data as it was known at one time. Training, forecasting, the server and the gate all get theirs here.

The rule, which docs/sources.md gives with examples:

1. A measurement is known once its interval is over and the plant's latency has passed. A weather run is known from
   when it came out. Weather that names no such time is taken on trust, and is always known.
2. Of each measurement, the value from the source of the highest `Rank` counts. A gap leaves the value under it.
3. Power that a source marks as curtailed, or leaves blank in a row, is unknown there and in all lower sources. So is
   all power in a planned outage or derating.
4. Weather files and weather models are averaged. Of each forecast value, the newest run counts that has one, and among
   runs of the same time, that of the highest rank.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pvray.data.resampling.grid import Grid
from pvray.data.resampling.merging import TIMELESS, merge_sources, sources_apart
from pvray.experiment.source import CURTAILED
from pvray.features.columns import Columns, ratio
from pvray.features.layout import Layout
from pvray.features.timeline import Readings
from pvray.site import Site
from pvray.sources.contract import NOTHING, Contribution, DataSource, Rank, Span

FOREVER = 1 << 60


class Known(NamedTuple):
    measured: Readings
    weather: Readings
    """Every run that was out, so that earlier forecasts can be issued again from it."""
    troubles: Mapping[str, str]

    def newest_weather(self, issued_at: int) -> Readings:
        """Return what one forecast reads: for each time, the newest run that was out by then and by `issued_at`."""
        return self.weather.as_of(np.minimum(self.weather.time, issued_at))


def known_at(time: int, sources: Iterable[DataSource], site: Site, span: Span, layout: Layout | None) -> Known:
    """Merge what the sources have of a plant within `span`, as far as it was known at `time`.

    `layout` says which weather a trained bundle reads, and how. A first training has none, and takes all there is.
    """
    given = sorted((source.read(site, span) for source in sources), key=lambda each: each.rank)
    measured = _merge_measurements([each.measured for each in given if each.measured.columns], site, span)
    if len(measured.time) and measured.time.max() + site.seconds_to_arrive > time:
        measured = measured.where(measured.time + site.seconds_to_arrive <= time)
    if site.availability and "power_kw" in measured.columns:
        power = np.where(site.available_share(measured.time) < 1, np.nan, measured.columns["power_kw"])
        measured = measured._replace(columns={**measured.columns, "power_kw": power})

    given.append(Contribution(Rank.EXPERIMENT, weather=_average_forecasts(given, site, span, layout)))
    layers = [each.weather for each in sorted(given, key=lambda each: each.rank) if each.weather.columns]
    weather = _merge_runs([_out_by(time, _as_expected(layer, layout)) for layer in layers])
    troubles = {kind: text for each in given for kind, text in each.troubles.items()}
    return Known(measured, weather, troubles)


def overlay(under: Columns, over: Columns) -> Columns:
    """Lay values over others on the same stamps. A gap leaves what is under it."""
    return under | {
        name: np.where(np.isnan(values), under[name], values) if name in under else values
        for name, values in over.items()
    }


def stack_runs(layers: Sequence[Readings]) -> Readings:
    """Put the rows of all layers in the order of their times and then their runs, the later layer last."""
    time = np.concatenate([layer.time for layer in layers])
    issued_at = np.concatenate(
        [np.full(len(layer.time), TIMELESS) if layer.issued_at is None else layer.issued_at for layer in layers]
    )
    columns, gaps = {}, [np.full(len(layer.time), np.nan, np.float32) for layer in layers]
    for name in dict.fromkeys(name for layer in layers for name in layer.columns):
        parts = [layer.columns.get(name, gap) for layer, gap in zip(layers, gaps, strict=True)]
        columns[name] = np.concatenate(parts)
    return Readings(time, columns, issued_at).where(np.lexsort((issued_at, time)))


def carried_forward(rows: Readings, *, across_runs: bool = True) -> Readings:
    """Leave one of the stacked rows for each time and run, with its gaps filled from the rows before it.

    Those are all earlier rows of its time, or without `across_runs` only those of its own run.
    """
    assert rows.issued_at is not None
    if (rows.time[1:] != rows.time[:-1]).all():
        return rows
    new_time = np.diff(rows.time, prepend=-1) != 0
    new_run = new_time | (np.diff(rows.issued_at, prepend=-1) != 0)
    position, restarts = np.arange(len(rows.time)), new_time if across_runs else new_run
    columns = {
        name: values[np.maximum.accumulate(np.where(restarts | ~np.isnan(values), position, 0))]
        for name, values in rows.columns.items()
    }
    return rows._replace(columns=columns).where(np.roll(new_run, -1))


def _merge_measurements(layers: Sequence[Readings], site: Site, span: Span) -> Readings:
    if not (layers := [layer for layer in layers if len(layer.time)]):
        return NOTHING
    if len(layers) == 1:
        return layers[0]._replace(columns=_without_curtailed(dict(layers[0].columns)))
    first = max(span[0], min(int(layer.time.min()) for layer in layers))
    last = min(span[1], max(int(layer.time.max()) for layer in layers))
    time = np.arange(first, last + 1, site.step_seconds)
    columns: Columns = {}
    for layer in layers:
        columns = _without_curtailed(overlay(columns, layer.on(first, site.step_seconds, len(time))))
    return Readings(time, columns)


def _without_curtailed(columns: Columns) -> Columns:
    marks = columns.pop(CURTAILED, None)
    if marks is not None and "power_kw" in columns:
        columns["power_kw"] = np.where(np.nan_to_num(marks) != 0, np.nan, columns["power_kw"])
    return columns


def _average_forecasts(given: Sequence[Contribution], site: Site, span: Span, layout: Layout | None) -> Readings:
    forecasts = {name: runs for each in given for name, runs in each.forecasts.items()}
    if not forecasts:
        return NOTHING
    grid = Grid.of(site)
    cells = [int(runs.index.get_level_values("cell").min()) for runs in forecasts.values() if len(runs)]
    first = max((span[0] - grid.phase) // grid.step, min(cells, default=0))
    apart = sources_apart(forecasts) if layout is None else layout.sources
    averaged = layout is None or layout.averages_sources
    return Readings.of(merge_sources(forecasts, grid, range(first, first), apart, averaged=averaged))


def _as_expected(weather: Readings, layout: Layout | None) -> Readings:
    """Keep the columns that the bundle reads. A caller may give each source's irradiance and leave their mean out."""
    if layout is None:
        return weather
    columns = {name: values for name, values in weather.columns.items() if name in layout.forecast}
    if given := [columns[f"ghi_{name}"] for name in layout.sources if f"ghi_{name}" in columns]:
        mean = ratio(np.nansum(given, axis=0), np.isfinite(given).sum(axis=0), 1, np.inf)
        columns |= overlay({"ghi": mean}, columns)
    return weather._replace(columns=columns)


def _out_by(time: int, weather: Readings) -> Readings:
    return weather if weather.issued_at is None else weather.where(weather.issued_at <= time)


def _merge_runs(layers: Sequence[Readings]) -> Readings:
    if len(layers) < 2:
        return layers[0] if layers else NOTHING
    merged = carried_forward(stack_runs(layers))
    assert merged.issued_at is not None
    if not merged.columns:
        return NOTHING
    # A run that repeats the one before it adds nothing. A file's timeless weather so stays timeless under its copy.
    values = np.array(list(merged.columns.values()))
    same = (values[:, 1:] == values[:, :-1]) | (np.isnan(values[:, 1:]) & np.isnan(values[:, :-1]))
    is_news = np.diff(merged.time, prepend=-1) != 0
    is_news[1:] |= ~same.all(axis=0)
    is_timeless = (merged.issued_at[is_news] == TIMELESS).all()
    return merged.where(is_news)._replace(issued_at=None) if is_timeless else merged.where(is_news)
