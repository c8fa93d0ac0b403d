"""Named float32 columns, the form in which features are made."""

from collections.abc import Iterable, Mapping

import numpy as np

from pvray.arrays import Floats

Columns = dict[str, Floats]


def stack(columns: Mapping[str, Floats], names: Iterable[str], length: int) -> Floats:
    """Lay columns side by side as [length, name]; those that are absent are NaN."""
    gaps = np.full(length, np.nan, np.float32)
    chosen = [columns.get(name, gaps) for name in names]
    return np.array(chosen, np.float32).reshape(len(chosen), length).T.copy()


def ratio(top: Floats, bottom: Floats, least: float, most: float = 3.0) -> Floats:
    """Divide, giving NaN where the divisor is under `least` and too small to tell anything."""
    return np.where(bottom >= least, np.minimum(top / np.maximum(bottom, least), most), np.nan).astype(np.float32)


def prefixed(prefix: str, columns: Mapping[str, Floats]) -> Columns:
    return {f"{prefix}{name}": values for name, values in columns.items()}
