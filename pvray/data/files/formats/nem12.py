"""NEM12, the Australian Energy Market Operator's Meter Data File Format for interval data.

A 200 record opens a channel of a meter, each 300 record gives a day of it, and 400 records the quality of parts of that
day. Channels whose suffix starts with B count what is fed into the grid.
"""

import math
import re
from dataclasses import replace
from datetime import date

from pvray.data.files.document import Document
from pvray.data.files.formats.channels import FED_IN, Channel, channel_tables
from pvray.data.parsing.stamps import DAY
from pvray.data.plant import Finding
from pvray.data.raw_table import RawTable, Stated, StatedZone
from pvray.errors import UserError

_SEPARATOR = r"\"?[,;\t|] ?\"?"
_OPENING = re.compile(
    rf"(?im)^\"?(100{_SEPARATOR}NEM1[23]|200({_SEPARATOR}[^,;\t|\n]*){{6}}{_SEPARATOR}[km]?(wh|varh|vah|w){_SEPARATOR}\d)"
)
_IN_KWH = {"wh": 1e-3, "kwh": 1.0, "mwh": 1e3}
_IN_KW = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
_NULL, _SUBSTITUTED = ("N",), ("S", "F", "E")
_RECORDS = ("100", "200", "300", "400", "500", "900")


def recognises(document: Document) -> bool:
    return bool(_OPENING.search(document.head))


def read(document: Document) -> list[RawTable]:
    name, sheet = document.name, document.sheets[0]
    channels: list[Channel] = []
    substituted: dict[str, int] = {}
    scale = 1.0
    for line, row in enumerate(sheet.rows(0, len(sheet.lines)), start=1):
        kind, *fields = [cell.strip() for cell in row] or [""]
        try:
            if kind == "100" and fields[0].upper() == "NEM13":
                raise UserError(f"{name}: this is NEM13, which has no interval readings. Ask for NEM12.")
            if kind == "200":
                channel, scale = _channel(fields)
                channels.append(channel)
            elif kind in ("300", "400"):
                channel = channels[-1]
                count = DAY // channel.step
                if kind == "300":
                    _add_day(channel, fields, scale)
                first, last, quality = (1, count, fields[count + 1]) if kind == "300" else fields[:3]
                if not 1 <= int(first) <= int(last) <= count <= len(channel.values):
                    raise ValueError("its intervals are not those of a day")
                marked = range(len(channel.values) - count + int(first) - 1, len(channel.values) - count + int(last))
                if str(quality).startswith(_NULL):
                    channel.values[marked.start : marked.stop] = [math.nan] * len(marked)
                elif str(quality).startswith(_SUBSTITUTED):
                    substituted[channel.name] = substituted.get(channel.name, 0) + len(marked)
            elif kind not in _RECORDS and channels and len(fields) > 24 and any(fields):
                raise ValueError("it is of no known kind")
        except (ValueError, IndexError) as error:
            cause = error if isinstance(error, ValueError) else "it is cut short or out of place"
            raise UserError(f"{name}: the NEM12 record on line {line} is broken: {cause}. Export it again.") from None
    # Market time has no daylight saving. Western Australia has its own market, and meters whose numbers start with 8.
    offset = "UTC+8" if channels and all(channel.meter.startswith("8") for channel in channels) else "UTC+10"
    fed_in = tuple(dict.fromkeys(channel.name for channel in channels if channel.name.startswith("B")))
    stated = Stated(zone=StatedZone(offset, "NEM12"), counter=False, power=fed_in, about_power=FED_IN)
    findings = [
        Finding(
            kind="substituted", rows=rows, message=f"Readings of {key} were estimated or substituted by the provider."
        )
        for key, rows in substituted.items()
    ]
    return [replace(table, findings=tuple(findings)) for table in channel_tables(name, "NEM12", channels, stated)]


def _channel(fields: list[str]) -> tuple[Channel, float]:
    meter, suffix, unit, minutes = fields[0], fields[3].upper(), fields[6].lower(), int(fields[7])
    if minutes <= 0 or 60 % minutes:
        raise ValueError(f"{minutes} minutes do not divide an hour")
    standard = "kWh" if unit in _IN_KWH else "kW" if unit in _IN_KW else unit
    return Channel(meter, suffix, standard, 60 * minutes), (_IN_KWH | _IN_KW).get(unit, 1.0)


def _add_day(channel: Channel, fields: list[str], scale: float) -> None:
    count = DAY // channel.step
    if len(fields) < count + 2 or not fields[count + 1][:1].isalpha():
        raise ValueError(f"it does not have the {count} values of a day")
    midnight = (date.fromisoformat(fields[0]) - date(1970, 1, 1)).days * DAY
    channel.values += [float(text.replace(",", ".") or "nan") * scale for text in fields[1 : count + 1]]
    channel.starts += range(midnight, midnight + DAY, channel.step)
