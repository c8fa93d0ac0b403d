import numpy as np
import pandas as pd
import pytest

from pvray.data.demo_plants import demo_plants
from pvray.data.load import load_plant
from pvray.errors import UserError
from pvray.sky import is_night, sky
from tests.data.samples import findings, load, roof, save

UNKNOWN = dict.fromkeys(["capacity_kw", "latitude", "longitude", "tilt", "azimuth"])
YEAR = roof("2024-01-01", days=365, step="30min")


@pytest.mark.parametrize(
    "place",
    [
        {"latitude": 48.1, "longitude": 11.6, "tilt": 30, "azimuth": 220},
        {"latitude": -33.9, "longitude": 151.2, "tilt": 25, "azimuth": 20},
        {"latitude": 21.3, "longitude": -157.9, "tilt": 20, "azimuth": 150},
    ],
)
def test_a_position_is_learned_from_the_clear_days(tmp_path, place):
    power = roof("2024-01-01", days=300, step="30min", **place)
    site = load(save(tmp_path, power[power > 0]), UNKNOWN).site
    assert site.estimated == tuple(UNKNOWN)
    for key, tolerance in (("latitude", 7), ("longitude", 4), ("tilt", 10), ("azimuth", 15)):
        assert getattr(site, key) == pytest.approx(place[key], abs=tolerance)
    solar_geometry = sky(site, int(power.index[0].timestamp()), len(power))
    assert power[is_night(site, solar_geometry.elevation)].max() == 0
    assert np.corrcoef(solar_geometry.clear_poa, power)[0, 1] > 0.94


def test_a_short_history_faces_the_equator(tmp_path):
    site = load(save(tmp_path, roof(latitude=-30)), {"latitude": -30, "tilt": None, "azimuth": None}).site
    assert (site.azimuth, site.estimated) == (0, ("tilt", "azimuth"))


@pytest.mark.parametrize("until", [pd.Timestamp("2024-07-01", tz="UTC"), None])
def test_later_measurements_change_neither_the_site_nor_earlier_rows(tmp_path, until):
    cut = until or YEAR.index[len(YEAR) * 4 // 5]
    changed = YEAR.where(YEAR.index < cut, YEAR.to_numpy()[::-1] * 3 + 1)
    first, second = (load(save(tmp_path, p, f"{n}.csv"), UNKNOWN, until=until) for n, p in enumerate((YEAR, changed)))
    assert first.site == second.site
    assert first.measured[first.measured.index < cut].equals(second.measured[second.measured.index < cut])


def test_history_that_exceeds_the_capacity_for_long_raises_the_limit(tmp_path):
    data = load(save(tmp_path, YEAR), {"capacity_kw": 6})
    assert (data.site.capacity_kw, data.site.limit_kw) == (6, pytest.approx(YEAR.max(), rel=0.02))
    assert "exceeds" in findings(data)["capacity"].message


def test_a_spike_raises_neither_the_limit_nor_a_learned_capacity(tmp_path):
    file = save(tmp_path, roof(days=10).mask(lambda power: power.index == power.index[50], 5000))
    assert load(file).site.limit_kw == 10
    assert load(file, {"capacity_kw": None}).site.capacity_kw < 10


def test_a_wrong_unit_shows_as_a_wrong_capacity(tmp_path):
    assert "source.power.unit" in findings(load(save(tmp_path, roof()), power={"unit": "W"}))["capacity"].message


def test_a_plant_without_output_cannot_be_placed(tmp_path):
    with pytest.raises(UserError, match="shows no output"):
        load(save(tmp_path, roof() * 0), UNKNOWN)


def test_a_right_clock_is_not_reported_even_for_a_roof_that_faces_west(tmp_path):
    power = roof("2024-01-01", days=365, step="1h", azimuth=260)
    assert "clock" not in findings(load(save(tmp_path, power), {"azimuth": 260, "timezone": "Europe/Berlin"}))


@pytest.mark.parametrize(
    ("written_in", "plant", "source", "repair"),
    [
        ("Etc/GMT-1", {}, {}, "source.timezone to UTC+1,"),
        ("UTC", {}, {"timezone": "UTC+8"}, "source.timezone to UTC,"),
        ("Europe/Berlin", {"timezone": "Europe/Berlin"}, {"timezone": "UTC+1"}, "source.timezone to Europe/Berlin."),
        ("Etc/GMT-1", {"timezone": "Europe/Berlin"}, {}, "such as UTC+1."),
        ("UTC", UNKNOWN | {"timezone": "Asia/Tokyo"}, {"timezone": "UTC+3"}, "far from noon"),
    ],
)
def test_a_wrong_clock_is_reported_with_its_repair(tmp_path, written_in, plant, source, repair):
    file = save(tmp_path, YEAR.tz_convert(written_in).tz_localize(None))
    assert repair in findings(load(file, plant, **source))["clock"].message


def test_hourly_means_taken_for_instants_are_reported_with_their_label(tmp_path):
    hourly = roof("2024-02-01", days=90, step="5min").resample("1h").mean()
    assert "interval_label: beginning" in findings(load(save(tmp_path, hourly)))["clock"].message


def test_the_demo_repairs_the_daylight_saving_that_system_50_hides():
    system_50, serf_east = demo_plants()
    as_stamped = system_50.model_copy(update={"source": system_50.source.model_copy(update={"ignore_offsets": False})})
    message = findings(load_plant(as_stamped, None, None))["clock"].message
    assert "source.timezone to America/Denver, and source.ignore_offsets to true" in message
    for plant in (system_50, serf_east):
        data = load_plant(plant, None, None)
        assert "clock" not in findings(data)
        assert np.corrcoef(data.measured.dropna()[["power_kw", "ghi"]].T)[0, 1] > 0.8
