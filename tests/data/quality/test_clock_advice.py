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
