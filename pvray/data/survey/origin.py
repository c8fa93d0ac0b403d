"""Tell measured weather from a forecast. Measurements that are used as a forecast leak the future into every score."""

import re
from collections.abc import Sequence

import pandas as pd

from pvray.data.quality.faults import IRRADIANCES
from pvray.data.raw_table import fold
from pvray.data.survey.inspection import Found, Survey

_INSTRUMENT = re.compile(r"pyranometer|sensor|station|measur|observ|lmd|messw|gemessen")
_TOO_CLOSE = 0.95
"""A correlation between the changes from one day to the next, hour by hour, that no weather model reaches."""


def why_measured(survey: Survey, found: Found, plants: Sequence[Found]) -> str | None:
    """Return the reason to think that a file's weather was measured, if there is one."""
    table, columns = survey.table, survey.weather.columns
    if table.stated.origin or found.source.issued_at:
        return "it comes from an archive of the weather as it was" if table.stated.origin == "measured" else None
    irradiance = [column for column, name in columns.items() if name in IRRADIANCES and column in found.values]
    if any(_follows(found.values[column], plant.values["power_kw"]) for column in irradiance for plant in plants[:3]):
        return "it follows the plant's output more closely than any forecast does"
    if survey.weather.forecast:
        return None
    if "temp_module" in columns.values():
        return "it has a module's temperature"
    if instrument := next((name for name in table.columns if _INSTRUMENT.search(fold(name))), None):
        return f"it has the column {instrument}"
    if survey.power:
        return "it is logged with the plant's power"
    return "its readings are closer together than a weather model's" if 0 < found.step < 900 else None


def _follows(irradiance: pd.Series, power: pd.Series) -> bool:
    hourly = pd.concat([series.resample("1h").mean() for series in (irradiance, power)], axis=1, join="inner")
    changes = hourly.diff(24)[hourly.iloc[:, 1] > 0].dropna()
    return len(changes) >= 48 and bool((changes.std() > 0).all() and changes.corr().iloc[0, 1] > _TOO_CLOSE)
