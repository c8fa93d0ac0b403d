"""What a MWh too much or too little costs, from a file of prices."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pvray.arrays import Floats, Ints
from pvray.cells.listing import read_listing
from pvray.errors import UserError
from pvray.storage import Location

_FORMS = "Give it time and price, or time, long and short, and with those if you like day_ahead."


@dataclass(frozen=True)
class Prices:
    """Per MWh, in the file's currency, for the periods of `step` seconds from each of `starts`."""

    starts: Ints
    step: int
    long: Floats
    """The cost of delivering more than was forecast."""
    short: Floats

    def cost(self, starts: Ints, step: int, error_mwh: Floats) -> Floats:
        """Price errors that are positive where the plant was long. It is NaN unless all of a step has a price."""
        part = min(step, self.step)
        times = starts[:, None] + np.arange(part // 2, step, part)
        row = np.searchsorted(self.starts, times, side="right") - 1
        has_price = (row >= 0) & (times < self.starts[row] + self.step)
        long, short = (np.where(has_price, side[row], np.nan).mean(axis=1) for side in (self.long, self.short))
        return np.where(error_mwh > 0, long * error_mwh, -short * error_mwh)


def read_prices(path: str) -> Prices:
    """Read a table whose `time` is the start of each period, with its offset.

    `price` is the cost of a MWh of error either way, and `long` and `short` are that of each side. Beside `day_ahead`
    they are imbalance prices: a surplus is paid `long` in its place, and a shortfall is bought at `short`.
    """
    file = Location.of(path)
    if not file.exists() or file.is_folder():
        raise UserError(f"--prices {path}: no such file. Check the path.")
    rows = [
        {name.strip().lower(): cell.strip() for name, cell in row.items()}
        for row in read_listing(path, file.read_bytes())
    ]
    names = set(rows[0]) if rows else set()
    if "time" not in names or not ("price" in names or {"long", "short"} <= names):
        raise UserError(f"{path}: its columns are {', '.join(sorted(names)) or 'none'}. {_FORMS}")

    starts = np.array([_start(path, row["time"]) for row in rows])
    order = np.argsort(starts, kind="stable")
    gaps = np.diff(starts[order])
    if len(starts) < 2:
        raise UserError(f"{path}: one price does not show how long it holds. Give one for every period.")
    if not gaps.all():
        twice = rows[order[gaps.argmin()]]["time"]
        raise UserError(f"{path}: {twice} is there twice. Keep one, and tell a repeated hour apart by its offset.")

    def column(name: str) -> Floats:
        return np.array([_number(path, name, row[name]) for row in rows])[order]

    long, short = (column(side if side in names else "price") for side in ("long", "short"))
    if "day_ahead" in names:
        long, short = column("day_ahead") - long, short - column("day_ahead")
    lengths, counts = np.unique(gaps, return_counts=True)
    return Prices(starts[order], int(lengths[counts.argmax()]), long, short)


def _start(path: str, text: str) -> int:
    try:
        time = pd.to_datetime(text, format="ISO8601")
    except ValueError:
        time = pd.NaT
    if time is pd.NaT:
        raise UserError(f"{path}: {text!r} is not a time. Write it like 2026-06-01T10:00+02:00.")
    if time.tzinfo is None:
        raise UserError(f"{path}: {text} has no zone, and a market's need not be the plant's. Add Z or the offset.")
    return int(time.timestamp())


def _number(path: str, name: str, text: str) -> float:
    try:
        return float(text.replace(",", ".") or "nan")
    except ValueError:
        raise UserError(f"{path}: the {name} {text!r} is not a number. Write it like 85.5, or leave it out.") from None
