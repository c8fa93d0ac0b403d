"""Unfold a table with a row per sensor and a column per stamp, as Home Assistant's energy dashboard writes it."""

import numpy as np
import pyarrow as pa

from pvray.cells import limits
from pvray.cells.sheets import Sheet
from pvray.data.parsing.numbers import matching
from pvray.data.parsing.stamps import looks_like_stamps
from pvray.data.parsing.statements import label_in_title, unit_in_title, zone_in, zone_in_title
from pvray.data.parsing.units import unit_in
from pvray.data.raw_table import Column, RawTable, Stated

_LONGEST_TITLE = 20
_FEWEST_STAMPS = 6
_TIME, _VALUE = "time", "value"


def sensor_rows_table(name: str, sheet: Sheet) -> RawTable | None:
    """Return a row per reading, or None if the sheet is not laid out like this."""
    line = _line_of_stamps(sheet)
    if line is None:
        return None
    header, *body = ([cell.strip() for cell in row] for row in sheet.rows(line, len(sheet.lines)))
    stamped = np.flatnonzero(looks_like_stamps(pa.array(header)))
    filled = [number for number, row in enumerate(body) if any(row[stamped[0] :])]
    if not filled:
        return None
    limits.check_shape(name, len(filled), len(header))
    cells = np.array([(body[number] + [""] * len(header))[: len(header)] for number in filled], dtype=object)
    sensor, stamp = np.nonzero(cells[:, stamped] != "")

    labels = {header[at] or f"column {at + 1}": list(cells[:, at]) for at in range(stamped[0])}
    units = [next(filter(None, map(unit_in, row[: stamped[0]])), "") for row in cells]
    if any(units):
        labels.setdefault("unit", units)
    columns = {key: Column(pa.array(values, pa.string()).take(sensor)) for key, values in labels.items()}
    time = _TIME if _TIME not in columns else "time of the reading"
    columns[time] = Column(pa.array(header).take(stamped[stamp]))
    columns[_VALUE] = Column(pa.array(cells[sensor, stamped[stamp]], pa.string()))

    title = [" ".join(row) for row in sheet.rows(0, line)] if line else []
    stated = Stated(
        time=(time,),
        power=(_VALUE,),
        zone=zone_in(" ".join(header[: stamped[0]])) or zone_in_title(title),
        label=label_in_title(title),
        unit=unit_in_title(title),
    )
    lines = line + 2 + np.array(filled)[sensor]
    form = f"{sheet.form}, in a row per sensor"
    return RawTable(name, form, columns, np.arange(len(sensor)), lines, sheet.separator, sheet.title, stated=stated)


def _line_of_stamps(sheet: Sheet) -> int | None:
    """Find the one line that is mostly stamps with different times of day. Rows of data have the like below them."""
    clocks = matching(sheet.lines[:_LONGEST_TITLE], rf"(\d:\d\d.*){{{_FEWEST_STAMPS}}}")
    if clocks.sum() != 1:
        return None
    line = int(clocks.argmax())
    cells = pa.array([cell.strip() for cell in sheet.rows(line, line + 1)[0]])
    stamps = cells.filter(looks_like_stamps(cells))
    times_of_day = {stamp[stamp.find(":") - 2 :] for stamp in stamps.to_pylist()}
    return line if len(times_of_day) >= _FEWEST_STAMPS and 2 * len(stamps) > len(cells) else None
