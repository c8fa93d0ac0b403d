"""Fronius's Solar API, `GetArchiveData`: devices, their channels, and values by seconds since `Start`."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from pvray.cells import limits
from pvray.cells.sheets import as_array
from pvray.data.files.document import Document
from pvray.data.files.formats.channels import FED_IN
from pvray.data.files.offsets import with_stamps
from pvray.data.parsing.units import spelt_unit
from pvray.data.raw_table import Column, RawTable, Stated
from pvray.errors import UserError

_DEVICE = re.compile(r'"(inverter\\?/|meter:|datamanager:|sensorcard\\?/)[^"]*"\s*:')
_FED_IN = "EnergyReal_WAC_Minus_Absolute"
_OUTPUTS = ("EnergyReal_WAC_Sum_Produced", "PowerReal_PAC_Sum", _FED_IN)
"""The best first. Each describes the time up to its stamp, and only the meter's is a counter."""


def recognises(document: Document) -> bool:
    has_keys = '"Body"' in document.head and '"Values"' in document.head
    return document.is_json and has_keys and bool(_DEVICE.search(document.head))


def read(document: Document) -> list[RawTable]:
    try:
        devices = with_stamps(document.name, document.json)["Body"]["Data"]
        channels = {
            (device, channel): (dict(series["Values"]), str(series.get("Unit")))
            for device, logged in devices.items()
            for channel, series in logged["Data"].items()
            if series["Values"]
        }
        stamps = sorted({stamp for values, _ in channels.values() for stamp in values}, key=pd.Timestamp)
    except (KeyError, TypeError, AttributeError, ValueError):
        stamps = []
    if not stamps:
        raise UserError(f"{document.name}: this Fronius archive has no readings with a start time. Export it again.")
    limits.check_shape(document.name, len(stamps), len(channels) + 1)
    columns = {"time": Column(pa.array(stamps))}
    for (device, channel), (values, unit) in channels.items():
        cells: list[Any] = [values.get(stamp) for stamp in stamps]
        columns[f"{device} {channel}"] = Column(as_array(cells), (channel,), spelt_unit(unit))

    logged = {channel for _, channel in channels}
    output = next((channel for channel in _OUTPUTS if channel in logged), None)
    stated = Stated(
        time=("time",),
        label="ending",
        power=tuple(f"{device} {channel}" for device, channel in channels if channel == output),
        about_power=FED_IN if output == _FED_IN else None,
    )
    table = RawTable(document.name, "Fronius archive", columns, np.arange(len(stamps)), stated=stated)
    # Other devices, such as the logger itself, write at times of their own.
    measured = [columns[name].cells.is_valid().to_numpy(zero_copy_only=False) for name in stated.power]
    return [table.only(np.any(measured, axis=0)) if measured else table]
