"""A meter's channels as tables, with a column for each."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from pvray.cells import limits
from pvray.data.plant import Finding
from pvray.data.raw_table import Column, RawTable, Stated
from pvray.errors import UserError

METER, START = "meter", "start"
FED_IN = Finding(
    kind="choice",
    rows=0,
    message="What the meter counts as fed into the grid is read. That is the plant's output less any use on site.",
)


@dataclass
class Channel:
    meter: str
    name: str
    unit: str | None
    step: int
    starts: list[int] = field(default_factory=list)
    """What the clock showed, in seconds since 1970."""
    values: list[float] = field(default_factory=list)


def channel_tables(name: str, form: str, channels: Iterable[Channel], stated: Stated) -> list[RawTable]:
    """Channels share a table if they share their spacing. `stated.power` may name channels that there are not."""
    by_name: dict[str, list[Channel]] = {}
    for channel in channels:
        if channel.starts:
            by_name.setdefault(channel.name, []).append(channel)
    if not by_name:
        raise UserError(f"{name}: this {form} file has no interval readings. Export it again, with them.")
    by_step: dict[int, dict[str, list[Channel]]] = {}
    for key, parts in by_name.items():
        by_step.setdefault(min(part.step for part in parts), {})[key] = parts
    tables = [_table(name, form, columns, stated) for columns in by_step.values()]
    if len(tables) == 1:
        return tables
    return [replace(table, title=f"every {step // 60}min") for step, table in zip(by_step, tables, strict=True)]


def _table(name: str, form: str, channels: dict[str, list[Channel]], stated: Stated) -> RawTable:
    series = {key: _series(parts) for key, parts in channels.items()}
    index = pd.concat(series.values()).index.unique().sort_values()
    limits.check_shape(name, len(index), len(series) + 2)
    starts = index.get_level_values(START).to_numpy().astype("datetime64[s]")
    columns = {METER: Column(pa.array(index.get_level_values(METER), pa.string())), START: Column(pa.array(starts))}
    for key, parts in channels.items():
        columns[key] = Column(pa.array(series[key].reindex(index).to_numpy(), from_pandas=True), unit=parts[0].unit)
    stated = replace(stated, time=(START,), label="beginning", power=tuple(k for k in stated.power if k in columns))
    return RawTable(name, form, columns, np.arange(len(index)), stated=stated)


def _series(parts: list[Channel]) -> pd.Series:
    """Of two readings for one interval the later counts, since that is how corrections are sent."""
    meters = np.repeat([part.meter for part in parts], [len(part.starts) for part in parts])
    index = pd.MultiIndex.from_arrays([meters, np.concatenate([part.starts for part in parts])], names=[METER, START])
    series = pd.Series(np.concatenate([part.values for part in parts]), index)
    return series[~index.duplicated(keep="last")]
