"""Formats with a specification or a large base of users. Each knows itself, and hands on plain tables.

To add one, write a module with the two functions of `Format` and list it in `FORMATS`.
"""

from typing import Protocol

from pvray.data.files.document import Document
from pvray.data.files.formats import (
    fronius,
    green_button,
    nasa_power,
    nem12,
    nsrdb,
    open_meteo,
    pvgis,
    solar_log,
    solcast,
    toa5,
)
from pvray.data.raw_table import RawTable


class Format(Protocol):
    def recognises(self, document: Document) -> bool:
        """Tell from `document.head`. Every file is offered, so this must be quick and never raise."""

    def read(self, document: Document) -> list[RawTable]:
        """Return the tables, with all that the format settles under `stated`."""


FORMATS: tuple[Format, ...] = (
    nem12,
    green_button,
    solar_log,
    fronius,
    toa5,
    nsrdb,
    pvgis,
    nasa_power,
    solcast,
    open_meteo,
)
