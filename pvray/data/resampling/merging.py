"""Join forecasts of the weather from several sources: each gives the newest run that it had, and they are averaged."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from pvray.arrays import Floats, Ints
from pvray.data.resampling.grid import Grid, utc_index
from pvray.weather.provider import HOUR, HOUR_ENDING

TIMELESS = 0
"""The issue time of a forecast whose file has none, so that it is available to every run."""

WeatherRuns: TypeAlias = pd.DataFrame
"""One source's variables, indexed by the grid's `cell` and by `issued`, in seconds since 1970."""


def merge_sources(
    sources: Mapping[str, WeatherRuns], grid: Grid, span: range, apart: Sequence[str], *, averaged: bool = True
) -> pd.DataFrame:
    """Return a table indexed by time, with `issued_at` if any source has runs.

    The sources in `apart` also keep their irradiance, as `ghi_NAME`. Unless they are `averaged`, the first source
    that has a value counts.
    """
    if not sources:
        return pd.DataFrame(index=grid.index(np.arange(span.start, span.stop)))
    # Sources are issued at different times, so each run carries the newest values of the others. It carries its own
    # source's too: an instant reaches half a step further back than a mean does, and must not hide the mean there.
    side_by_side = pd.concat(sources, axis=1).sort_index()
    if side_by_side.isna().any(axis=None):
        side_by_side = side_by_side.groupby(level="cell").ffill()
    names = dict.fromkeys(name for runs in sources.values() for name in runs)
    given = {name: side_by_side.xs(name, axis=1, level=1) for name in names}
    columns = {name: _one_of(name, table.to_numpy(), averaged=averaged) for name, table in given.items()}
    columns |= {f"ghi_{name}": given["ghi"][name] for name in apart if name in given.get("ghi", ())}
    merged = pd.DataFrame(columns, index=side_by_side.index)
    cells, issued = (merged.index.get_level_values(level).to_numpy(np.int64) for level in ("cell", "issued"))
    if (issued != TIMELESS).any():
        return merged.set_axis(grid.index(cells)).assign(issued_at=utc_index(issued))
    every = np.arange(span.start, cells.max(initial=span.stop - 1) + 1)
    return merged.set_axis(cells).reindex(every).set_axis(grid.index(every))


def sources_apart(sources: Mapping[str, WeatherRuns]) -> tuple[str, ...]:
    """Name the sources of irradiance, if there are several."""
    with_ghi = tuple(name for name, runs in sources.items() if "ghi" in runs)
    return with_ghi if len(with_ghi) > 1 else ()


def provided_runs(rows: pd.DataFrame, grid: Grid) -> WeatherRuns:
    """Interpolate a provider's hourly rows, within each series. A cell is known when all that went into it is."""
    names = [name for name in rows.columns.drop(["series", "time", "issued_at"]) if rows[name].notna().any()]
    runs = _on_grid(rows, names, grid) if len(rows) else pd.DataFrame(columns=["cell", "issued"], dtype=np.int64)
    return runs.drop_duplicates(["cell", "issued"]).set_index(["cell", "issued"]).dropna(how="all")


def _on_grid(rows: pd.DataFrame, names: list[str], grid: Grid) -> pd.DataFrame:
    """The series lie end to end in one array of hours, each with two empty hours on either side."""
    time, series = rows["time"].to_numpy(np.int64), pd.factorize(rows["series"], sort=True)[0]
    first, last = (rows["time"].groupby(series).agg(end).to_numpy(np.int64) for end in ("min", "max"))
    lengths = (last - first) // HOUR + 5
    offsets = np.cumsum(lengths) - lengths

    def hourly(name: str) -> Floats:
        """An hour without a row stays a gap: to bridge it would take a value from a later run."""
        values = np.full(lengths.sum(), np.nan)
        values[offsets[series] + (time - first[series]) // HOUR + 2] = rows[name].to_numpy(np.float64)
        return values

    starts, stops = grid.cells(first - HOUR), grid.cells(last + 1)
    own = np.repeat(np.arange(len(first)), stops - starts)
    cells = np.concatenate([np.arange(start, stop) for start, stop in zip(starts, stops, strict=True)])
    instant = np.maximum((grid.middles(cells) - first[own]) / HOUR + 2, 0)
    ending = instant + 0.5
    columns = {"cell": cells, "issued": hourly("issued_at")[offsets[own] + np.ceil(ending).astype(int)]}
    for name in names:
        at = ending if name in HOUR_ENDING else instant
        columns[name] = recombined(
            np.array([_between(part, offsets[own], at) for part in components(name, hourly(name))])
        )
    return pd.DataFrame(columns).dropna(subset="issued").astype({"issued": np.int64})


def components(name: str, values: Floats) -> list[Floats]:
    """Split a direction in two, since the mean of 350° and 10° is not 180°."""
    return [part(np.radians(values)) for part in (np.sin, np.cos)] if name.startswith("wind_direction") else [values]


def recombined(parts: Floats) -> Floats:
    return parts[0] if len(parts) == 1 else np.round(np.degrees(np.arctan2(parts[0], parts[1])), 9) % 360


def _between(values: Floats, offsets: Ints, at: Floats) -> Floats:
    before, after = values[offsets + np.floor(at).astype(int)], values[offsets + np.ceil(at).astype(int)]
    return before + (after - before) * (at % 1)


def _one_of(name: str, values: Floats, *, averaged: bool) -> Floats:
    """From [row, source] to [row]."""
    known = np.isfinite(values)
    if not averaged or values.shape[1] == 1:
        return values[np.arange(len(values)), known.argmax(axis=1)]
    count = np.where(known.any(axis=1), known.sum(axis=1), np.nan)
    return recombined(np.array([np.nansum(part, axis=1) / count for part in components(name, values)]))
