"""Values that no instrument measures: codes for no value, and physical impossibilities."""

from functools import cache

import numpy as np

from pvray.arrays import Bools, Floats

IRRADIANCES = ("ghi", "dni", "dhi", "poa_global", "direct_irradiance")

_NINES = (-99, -99.9, -999, -999.9, -9999, -9999.9, -99999, -999999)
_REGISTER_ENDS = (-3276.7, -3276.8, -32767, -32768, -(2**31), 2**31 - 1, 2**32 - 1)
_DOUBTFUL = (999.9, 9999, 9999.9, 99999, 999999, 3276.7, 6553.5, 32767, 65535)
_CODES = np.array(_NINES + _REGISTER_ENDS + _DOUBTFUL, dtype=np.float32)
_RANGES = dict.fromkeys(IRRADIANCES, (-50.0, 2000.0)) | {
    "temp_air": (-70, 65),
    "temp_dew": (-90, 45),
    "temp_module": (-70, 110),
    "wind_speed": (0, 115),
    "wind_direction": (0, 360),
    "relative_humidity": (0, 115),
    "pressure": (450, 1100),
    "cloud_cover": (0, 100.5),
}


def is_code(values: Floats, *, implausible: Bools) -> Bools:
    """Mark the usual codes for no value. Some, like 9999, count only where a value is also `implausible`."""
    coded = (values <= -99) | implausible
    if coded.any():
        with np.errstate(over="ignore"):
            coded[coded] = np.isin(values[coded].astype(np.float32), _CODES)
    return coded


def coded_readings(values: Floats, extra: tuple[float, ...]) -> Bools:
    """Mark the codes in a column in its own unit, where implausible means far above all that came before."""
    everywhere = np.ones(len(values), bool)
    highest = np.fmax.accumulate(np.where(is_code(values, implausible=everywhere), 0, np.nan_to_num(values)))
    coded = is_code(values, implausible=(values > 1.5 * highest) | (values >= 2**31 - 1))
    for code in extra:
        coded |= np.isclose(values, code, rtol=1e-7, atol=0)
    return coded


def impossible_weather(name: str, values: Floats) -> Bools:
    low, high = weather_range(name)
    return (values < low) | (values > high)


@cache
def weather_range(name: str) -> tuple[float, float]:
    """Return a variable's bounds in standard units. `ghi_north` has those of `ghi`; an unknown name has none."""
    is_component = bool({"u", "v", "w", "change", "anomaly"} & set(name.split("_")))
    for known, bounds in _RANGES.items():
        if f"{name}_".startswith(f"{known}_") and not is_component:
            return bounds
    return -1e30, 1e30
