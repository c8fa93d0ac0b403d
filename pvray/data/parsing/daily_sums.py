"""Refuse sums by the day, the week or the month before anything is asked about them."""

from datetime import timedelta

import numpy as np

from pvray.data.parsing.stamps import DAY, AmbiguousDates
from pvray.data.parsing.timing import read_timing
from pvray.data.raw_table import RawTable
from pvray.errors import UserError
from pvray.experiment.source import TableLayout
from pvray.values import format_duration

_FEWEST_STAMPS = 3


def refuse_daily_sums(table: RawTable, layout: TableLayout) -> None:
    """Raise a `UserError` if the stamps are a day or more apart, whatever their zone and the order of their dates."""
    layout = layout.model_copy(update={"timezone": layout.timezone or "UTC", "issued_at": None})
    spacings = []
    try:
        try:
            spacings.append(_spacing(table, layout))
        except AmbiguousDates as doubt:
            spacings += [_spacing(table, layout.model_copy(update={"date_order": order})) for order in doubt.answers]
    except UserError:
        return  # reading the table will say what is wrong with its stamps
    if (days := round(min(spacings) / DAY)) and min(spacings) > 0.9 * DAY:
        raise UserError(
            f"{table.name}: the readings are {format_duration(timedelta(days=days))} apart. Such sums do not show "
            "when in the day the power came. Export them for every hour or more often."
        )


def _spacing(table: RawTable, layout: TableLayout) -> float:
    seconds = read_timing(table, layout).seconds
    stamps = np.unique(seconds[np.isfinite(seconds)])
    return float(np.median(np.diff(stamps))) if len(stamps) >= _FEWEST_STAMPS else 0.0
