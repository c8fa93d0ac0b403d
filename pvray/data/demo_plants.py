"""The two real plants that come with the install: NREL's systems in Golden, Colorado, as pvanalytics ships them."""

from importlib.util import find_spec
from pathlib import Path

from pvray.errors import UserError
from pvray.experiment.plants import Plant

_GOLDEN = {"latitude": 39.7406, "longitude": -105.1775, "timezone": "America/Denver"}


def demo_plants() -> tuple[Plant, ...]:
    """Return system 50 and SERF East, each with satellite weather as its observed weather.

    The capacities are their peaks, rounded up.
    """
    package = find_spec("pvanalytics")
    if package is None or package.origin is None:
        raise UserError("The demo's data comes with pvanalytics. Install it with `pip install pvanalytics`.")
    folder = Path(package.origin).parent / "data"

    def satellite(name: str, time: str) -> dict[str, object]:
        return {"path": str(folder / name), "time": time, "observed": {"ghi": "ghi", "temp_air": "temp_air"}}

    system_50 = {
        "id": "system_50",
        "path": str(folder / "system_50_ac_power_2_full_DST.parquet"),
        "capacity_kw": 3.4,
        "tilt": 45,
        "azimuth": 158,
        "source": {
            "power": {"column": "ac_power_2", "unit": "W"},
            # The stamps all say -07:00, but the logger followed daylight saving.
            "ignore_offsets": True,
            "weather": satellite("system_50_ac_power_2_full_DST_psm3.parquet", "index"),
        },
    }
    # The rows between this file's hourly readings are interpolated, and so know the next one.
    readings_only = {"Hour": [f"{hour}.0" for hour in range(24)]}
    serf_east = {
        "id": "serf_east",
        "path": str(folder / "serf_east_15min_ac_power.csv"),
        "capacity_kw": 5.5,
        "tilt": 45,
        "azimuth": 158,
        "source": {
            "power": {"column": "ac_power", "unit": "W"},
            "weather": satellite("serf_east_psm3_data.csv", "measured_on") | {"where": readings_only},
        },
    }
    return tuple(Plant.model_validate(plant | _GOLDEN) for plant in (system_50, serf_east))
