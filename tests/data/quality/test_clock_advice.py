import re

import pytest

from tests.data.samples import findings, load, roof, save


@pytest.mark.parametrize(
    ("start", "days", "written_in", "read_in", "advice"),
    [
        ("2024-06-10", 10, "Etc/GMT-1", "Europe/Berlin", "UTC+1"),
        ("2024-06-10", 10, "UTC", "Europe/Berlin", "UTC"),
        ("2024-01-10", 10, "Etc/GMT-2", "Europe/Berlin", "UTC+2"),
        ("2024-06-10", 10, "Europe/Berlin", "UTC+1", "Europe/Berlin"),
        ("2024-01-10", 10, "Europe/Berlin", "UTC", "Europe/Berlin"),
        ("2024-03-10", 40, "UTC", "Europe/Berlin", "UTC"),
    ],
)
def test_following_the_advice_repairs_the_clock(tmp_path, start, days, written_in, read_in, advice):
    file = save(tmp_path, roof(start, days).tz_convert(written_in).tz_localize(None))
    message = findings(load(file, {"timezone": "Europe/Berlin"}, timezone=read_in))["clock"].message
    assert re.findall(r"(?:to|such as) (UTC[+\d]*|Europe/Berlin)", message) == [advice]
    assert "clock" not in findings(load(file, {"timezone": "Europe/Berlin"}, timezone=advice))


@pytest.mark.parametrize("dark_until", ["05:00", "05:50"])
def test_a_hill_that_hides_the_morning_is_no_wrong_clock(tmp_path, dark_until):
    power = roof("2024-06-10", 10)
    found = findings(load(save(tmp_path, power.mask(power.index.strftime("%H:%M") < dark_until, 0))))
    assert "clock" not in found
    assert "starts late" in found["horizon"].message


def test_a_longitude_with_the_wrong_sign_is_blamed_and_not_the_clock(tmp_path):
    file = save(tmp_path, roof("2024-06-10", 10, latitude=40, longitude=-105))
    message = findings(load(file, {"latitude": 40, "longitude": 105, "timezone": "America/Denver"}))["clock"].message
    assert "longitude of -105" in message
    assert "source.timezone" not in message


def test_stamps_in_a_portals_zone_are_not_to_be_ignored(tmp_path):
    file = save(tmp_path, roof("2024-06-10", 10, latitude=-34, longitude=151, azimuth=0).tz_convert("Etc/GMT-1"))
    unknown = dict.fromkeys(["latitude", "longitude", "tilt", "azimuth", "timezone"])
    assert "ignore_offsets" not in findings(load(file, unknown))["clock"].message
