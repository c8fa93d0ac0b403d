"""NASA POWER's hourly series, in CSV or JSON. A value is the mean of the hour that starts at its stamp."""

import re
from dataclasses import replace

from pvlib.iotools.nasa_power import VARIABLE_MAP

from pvray.data.files.document import Document
from pvray.data.files.nested import json_table
from pvray.data.parsing.units import spelt_unit
from pvray.data.parsing.zones import offset_name
from pvray.data.raw_table import RawTable, StatedZone
from pvray.errors import UserError

_HEAD = re.compile(r"-BEGIN HEADER-|\"properties\":\s*\{\s*\"parameter\"")
_UNITS = {"MJ/hr": "MJ/m2", "MJ/m^2/hr": "MJ/m2", "kW-hr/m^2": "kWh/m2"}


def recognises(document: Document) -> bool:
    return bool(_HEAD.search(document.head))


def read(document: Document) -> list[RawTable]:
    if document.is_json:
        return [_from_json(document)]
    head = document.head.partition("-END HEADER-")[0]
    standard = re.search(r"\bin (UTC|LST)\b", head)
    longitude = re.search(r"(?i)longitude\s+(-?\d{1,3}(\.\d+)?)", head)
    units = dict(re.findall(r"(?m)^\W*([A-Z][A-Z\d_]+)\s.*\(([^()]*)\)\W*$", head))
    zone = _zone(standard[1] if standard else "", float(longitude[1]) if longitude else None)
    return [_described(table, units, zone) for table in document.tables()]


def _from_json(document: Document) -> RawTable:
    try:
        content = document.json
        rows: dict[str, dict[str, object]] = {}
        for name, values in content["properties"]["parameter"].items():
            for stamp, value in values.items():
                rows.setdefault(stamp, {"time": stamp})[name] = value
        units = {name: str(about.get("units")) for name, about in content.get("parameters", {}).items()}
        zone = _zone(content.get("header", {}).get("time_standard", ""), content["geometry"]["coordinates"][0])
    except (KeyError, TypeError, AttributeError, IndexError, ValueError, OverflowError) as error:
        raise UserError(f"{document.name}: this is not laid out as NASA POWER's JSON is ({error!r}).") from None
    return _described(json_table(document.name, list(rows.values()), None), units, zone)


def _zone(standard: str, longitude: float | None) -> StatedZone | None:
    """Local solar time is that of the nearest meridian of a whole hour."""
    if standard == "LST" and longitude is not None and abs(longitude) <= 180:
        return StatedZone(offset_name(3600 * round(longitude / 15)), "local solar time")
    return StatedZone("UTC", "UTC") if standard == "UTC" else None


def _described(table: RawTable, units: dict[str, str], zone: StatedZone | None) -> RawTable:
    table = table.with_units({name: _UNITS.get(unit) or spelt_unit(unit) for name, unit in units.items()})
    stated = replace(table.stated, zone=zone, label="beginning", weather=VARIABLE_MAP, origin="measured")
    return replace(table, form=f"NASA POWER in {table.form}", stated=stated)
