"""Green Button, the download of North American utilities: the Atom feed of NAESB's ESPI, and its forms in CSV."""

import math
import re
from dataclasses import dataclass, field, replace
from xml.etree.ElementTree import Element

from pvray.cells.markup import xml_elements
from pvray.data.files.document import Document
from pvray.data.files.formats.channels import FED_IN, Channel, channel_tables
from pvray.data.parsing.numbers import holds_numbers
from pvray.data.raw_table import RawTable, Stated, StatedZone, fold
from pvray.errors import UserError

_CSV = re.compile(
    r"(?im)^\W*(type|meter number)\W+date\W+start time\W+(end time|duration)|energy (consumption|received) time period"
)
_FED_IN = re.compile(r"export|received|generation")
_UNITS = {"72": "Wh", "38": "W"}
_DIRECTIONS = {"1": "delivered", "19": "received", "4": "net", "20": "total"}
_RUNNING_TOTALS = ("1", "2", "3", "9")


@dataclass
class _AtomEntry:
    links: dict[str, list[str]] = field(default_factory=dict)
    reading_type: dict[str, str] | None = None
    is_meter_reading: bool = False
    readings: list[tuple[int, int, float]] = field(default_factory=list)
    """Start, duration and value."""

    @property
    def address(self) -> str:
        return self.links.get("self", [""])[0]


def recognises(document: Document) -> bool:
    return "naesb.org/espi" in document.head if document.is_markup else bool(_CSV.search(document.head))


def read(document: Document) -> list[RawTable]:
    return _feed(document.name, document.text) if document.is_markup else list(map(_csv, document.tables()))


def _csv(table: RawTable) -> RawTable:
    numeric = [name for name in table.columns if holds_numbers(table, name)]
    fed_in = [name for name in numeric if _FED_IN.search(fold(name))]
    if any("receivedtimeperiod" in fold(name) for name in table.columns):
        fed_in = numeric[:1]
    # Utilities that name no unit in the header give kWh.
    unit = table.stated.unit or ("kWh" if not any(fold(name) == "units" for name in table.columns) else None)
    stated = replace(table.stated, unit=unit, counter=False, power=tuple(fed_in[:1]), about_power=FED_IN)
    return replace(table, form=f"Green Button in {table.form}", stated=replace(stated, date_order="mdy"))


def _feed(name: str, text: str) -> list[RawTable]:
    entries = _entries(name, text)
    types = {entry.address: entry.reading_type for entry in entries if entry.reading_type is not None}
    meter_readings = [entry for entry in entries if entry.is_meter_reading]
    unlinked = [entry.reading_type for entry in entries if entry.reading_type is not None]
    channels: dict[tuple[str, str], Channel] = {}
    for block in (entry for entry in entries if entry.readings):
        owner = next((entry for entry in meter_readings if _owns(entry, block)), _AtomEntry())
        kind = next((types[link] for link in owner.links.get("related", []) if link in types), None)
        if kind is None and len(unlinked) != 1:
            raise UserError(f"{name}: readings in this Green Button file have no ReadingType. Export it again.")
        kind = unlinked[0] if kind is None else kind
        if (unit := _UNITS.get(kind.get("uom", ""))) is None:
            continue  # gas, water or reactive energy
        exponent = kind.get("powerOfTenMultiplier") or "0"
        if not re.fullmatch(r"-?\d\d?", exponent):
            raise UserError(f"{name}: {exponent[:20]} is no powerOfTenMultiplier. Export the file again.")
        meter = (re.findall(r"UsagePoint/([^/]+)", owner.address or block.address) or ["1"])[0]
        for start, duration, value in block.readings:
            key = _DIRECTIONS.get(kind.get("flowDirection", ""), "energy") + " power" * (unit == "W")
            key += " register" * (kind.get("accumulationBehaviour") in _RUNNING_TOTALS and unit == "Wh")
            key += " by day" * (duration > 3600)
            channel = channels.setdefault((meter, key), Channel(meter, key, unit, duration))
            channel.starts.append(start)
            channel.values.append(value * 10.0 ** int(exponent))
    stated = Stated(zone=StatedZone("UTC", "Green Button"), power=("received",), about_power=FED_IN)
    tables = channel_tables(name, "Green Button", channels.values(), stated)
    registers = any("register" in key for _, key in channels)
    return [replace(table, stated=replace(table.stated, counter=None if registers else False)) for table in tables]


def _owns(meter_reading: _AtomEntry, block: _AtomEntry) -> bool:
    related = meter_reading.links.get("related", [])
    if any(link in related for link in (*block.links.get("up", []), block.address)):
        return True
    return bool(meter_reading.address) and block.address.startswith(f"{meter_reading.address}/")


def _entries(name: str, text: str) -> list[_AtomEntry]:
    entries = [_AtomEntry()]
    for element in xml_elements(name, text):
        entry = entries[-1]
        if element.tag == "IntervalReading":
            entry.readings.append(_reading(name, element))
            element.clear()
        elif element.tag == "ReadingType":
            entry.reading_type = {child.tag: (child.text or "").strip() for child in element}
        elif element.tag == "MeterReading":
            entry.is_meter_reading = True
        elif element.tag == "entry":
            for link in element.iterfind("link"):
                entry.links.setdefault(link.get("rel", ""), []).append(link.get("href", "").rstrip("/"))
            entries.append(_AtomEntry())
            element.clear()
    return entries


def _reading(name: str, element: Element) -> tuple[int, int, float]:
    start, duration, value = (element.findtext(key, "") for key in ("timePeriod/start", "timePeriod/duration", "value"))
    try:
        if not 0 <= int(start) < 2**33:
            raise ValueError(f"{start} is no time in seconds")
        return int(start), int(duration), float(value) if value.strip() else math.nan
    except ValueError as error:
        raise UserError(f"{name}: an IntervalReading is broken ({error}). Export the file again.") from None
