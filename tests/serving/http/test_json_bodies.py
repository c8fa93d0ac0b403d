import numpy as np
import orjson
import pytest

from pvray.serving.messages.json_bodies import read_body

TIMES = ["2024-04-03T12:00:00Z", "2024-04-03T15:00:00+02:00"]
SECONDS = [1712145600, 1712149200]
HISTORY = {"time": TIMES, "power_kw": [3, None]}


@pytest.mark.parametrize("option", [None, orjson.OPT_INDENT_2])
def test_every_table_of_a_fleet_becomes_arrays_and_the_rest_stays_as_it_was(option):
    weather = {"time": TIMES, "issued_at": TIMES[:1] * 2, "ghi": [0.1, 2e2]}
    whole = {"plant": "north", "history": HISTORY, "weather": weather, "neighbours": {"south": HISTORY}}
    bare = {"plant": "south", "history": None, "quantiles": [0.5]}
    without_runs = {"weather": weather | {"issued_at": None}}
    first, second, third = read_body(orjson.dumps({"requests": [whole, bare, without_runs]}, option=option))["requests"]

    for history in (first["history"].readings, first["neighbours"]["south"].readings):
        assert history.time.tolist() == SECONDS
        np.testing.assert_equal(history.columns, {"power_kw": [3, np.nan]})
    np.testing.assert_equal(tuple(first["weather"].readings), (SECONDS, {"ghi": [0.1, 200]}, SECONDS[:1] * 2))
    assert (first["plant"], second, third["weather"].readings.issued_at) == ("north", bare, None)


@pytest.mark.parametrize(
    "history",
    [
        HISTORY | {"power_kw": [True, 1]},
        HISTORY | {"power_kw": ["3", 1]},
        HISTORY | {"power_kw": [[3], [1]]},
        HISTORY | {"power_kw": [0] * 50_001},
        HISTORY | {"time": ["2024-04-03T12:00:00", "noon"]},
        HISTORY | {"time": [f"2024-04-03T12:00:00.{'0' * 30}Z"]},
        HISTORY | {"issued_at": TIMES},
        {"power_kw": [3]},
        [HISTORY],
    ],
)
def test_a_body_with_a_mistake_is_left_to_the_schema(history):
    body = {"requests": [{"history": HISTORY}, {"history": history}]}
    assert read_body(orjson.dumps(body)) == body


@pytest.mark.parametrize(
    "body",
    [b"", b'{"plant": "\xff"}', b'{"history": {"time": [], "power_kw": [1e999]}}', b'{"a":' + b"[" * 10**5],
    ids=len,
)
def test_what_is_not_json_is_refused_as_such(body):
    with pytest.raises(orjson.JSONDecodeError):
        read_body(body)
