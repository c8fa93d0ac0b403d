"""Thirty days unattended, across a clock change and through every kind of trouble."""

import numpy as np
import pandas as pd
import pytest
from sqlalchemy import select

from pvray.bundle.store import Bundle
from pvray.serving.store.schema import forecasts
from tests.serving.roof import EVERY, TEST_FROM, latest, problems

pytestmark = pytest.mark.slow

DAY = pd.Timedelta("1D")
TIMES = pd.date_range(TEST_FROM, TEST_FROM + 30 * DAY, freq=EVERY, inclusive="left")
CRASH = TEST_FROM + 10 * DAY + 2 * EVERY
NO_WEATHER = pd.Interval(TEST_FROM + 18 * DAY, TEST_FROM + 19 * DAY + EVERY)
NO_METER = pd.Interval(TEST_FROM + 21 * DAY, TEST_FROM + 23 * DAY)
RETRAINED = TEST_FROM + 28 * DAY


@pytest.mark.usefixtures("without_ray")
def test_every_forecast_is_issued_once_and_is_the_backtests(roof, open_meteo, monkeypatch):
    monkeypatch.setattr("pvray.weather.pacing.Pacer._sleep", lambda self, seconds: None)
    monkeypatch.setattr(
        "pvray.serving.gate._TIE", 0.5
    )  # this roof never changes, so either bundle may be a little ahead
    open_meteo.fault = lambda number, query: "500" if roof.now in NO_WEATHER else None
    outbox, seen = roof.scratch / "out", {}
    for times in (TIMES[TIMES < CRASH], TIMES[TIMES >= CRASH]):
        with roof.serving(outbox=str(outbox), retrain="28d") as http:
            runs = http.app.state.runs
            for time in times:
                roof.move_to(time + pd.Timedelta(minutes=40 * (time == CRASH)), logging=time not in NO_METER)
                http.tick()
                runs.retrainers["run"].tick()
                runs.services["run"].release.refresh()
                seen[time] = problems(http)
            if times[-1] == TIMES[-1]:
                answers = {time: latest(http, issued_at=time.isoformat()) for time in TIMES}
                rows = runs.services["run"].database.rows(select(forecasts).where(forecasts.c.origin != "replay"))
                (run,) = http.get("/v1/status").json()["runs"]

    assert sorted(row.issued_at for row in rows) == [time.timestamp() for time in TIMES]
    assert sorted(file.stem for file in outbox.glob("roof/*")) == [*TIMES.strftime("%Y%m%dT%H%M%SZ"), "latest"]
    assert [time for time, answer in answers.items() if answer.get("late")] == [CRASH]

    for time, answer in answers.items():
        assert ("was not fetched" in str(answer["warnings"])) == (time in NO_WEATHER) == ("weather" in seen[time])
        assert ("measurements are stale" in str(answer["warnings"])) == ("measurements" in seen[time])
        assert seen[time] <= {"weather", "measurements"}
    stale = [time for time in TIMES if "measurements" in seen[time]]
    assert stale == [time for time in TIMES if time in NO_METER][1:]

    first = Bundle.open(roof.run).version
    assert run["retraining"]["result"] == "promoted", run["retraining"]
    assert [answer["version"] for answer in answers.values()] == [
        first if time <= RETRAINED else run["version"] for time in TIMES
    ]
    assert run["version"] != first

    tested = pd.read_parquet(roof.run / "backtest.parquet").set_index(["model", "issued_at"]).sort_index()
    for time, answer in answers.items():
        if time <= RETRAINED and time not in NO_WEATHER and time not in NO_METER:
            expected, unadapted = tested.loc["router", time], tested.loc["router-unadapted", time]
            np.testing.assert_allclose(answer["unadapted_kw"], unadapted["forecast_kw"], atol=1e-3, err_msg=str(time))
            # The adaptation learns from what was issued, so it remembers the day of old weather.
            close = {"atol": 1e-3 if time <= NO_WEATHER.left else 0.1, "err_msg": str(time)}
            np.testing.assert_allclose(answer["forecast_kw"], expected["forecast_kw"], **close)
            np.testing.assert_allclose(answer["quantiles"]["0.95"], expected["q0.95"], **close)
