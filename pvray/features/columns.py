"""Named float32 columns, the form in which features are made."""

from collections.abc import Iterable, Mapping
from typing import Literal

import numpy as np

from pvray.arrays import Floats

Columns = dict[str, Floats]


def stack(columns: Mapping[str, Floats], names: Iterable[str], length: int, order: Literal["C", "F"] = "C") -> Floats:
    """Lay columns side by side as [length, name]; those that are absent are NaN. `order` is numpy's."""
    names = list(names)
    table = np.full((length, len(names)), np.nan, np.float32, order)
    for position, name in enumerate(names):
        if name in columns:
            table[:, position] = columns[name]
    return table


def ratio(top: Floats, bottom: Floats, least: float, most: float = 3.0) -> Floats:
    """Divide, giving NaN where the divisor is under `least` and too small to tell anything."""
    return np.where(bottom >= least, np.minimum(top / np.maximum(bottom, least), most), np.nan).astype(np.float32)


def prefixed(prefix: str, columns: Mapping[str, Floats]) -> Columns:
    return {f"{prefix}{name}": values for name, values in columns.items()}
