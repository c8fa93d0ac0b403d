"""Late, curtailed, growing and grouped plants, as the server sees them."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import pvray
from pvray.routing.error_correlation import Group
from pvray.serving.service.delays import mismatch
from tests.serving.roof import EVERY, SITE, TEST_FROM, TRUTH, latest, problems
from tests.serving.support import columns, local_client, make_app, post, variant
from tests.synthetic import make_site
from tests.weather.standin import true_table


def test_the_status_and_the_forecast_say_when_measurements_come_later_than_stated(roof):
    with roof.serving() as http:
        for day in range(5):
            assert "latency" not in problems(http)
            noon = TEST_FROM + 2 * EVERY + timedelta(day)
            roof.move_to(noon - pd.Timedelta("2h"))
            roof.move_to(noon, logging=False)
            http.tick()
        assert (problems(http), http.get("/v1/status").json()["plants"][0]["delay_seconds"]) == ({"latency"}, 7200)
        roof.move_to(noon + EVERY)
        http.tick()
        assert "Set source.latency to 2h" in str(latest(http)["warnings"])


@pytest.mark.parametrize(
    ("stated", "age", "advice"),
    [(0, 0, None), (600, 900, None), (600, 1800, "to 30min"), (3600, 900, "to 15min"), (3600, 0, "out")],
)
def test_a_delay_matches_the_latency_that_would_leave_the_same_measurement(stated, age, advice):
    found = mismatch(make_site(step=timedelta(minutes=15), latency_seconds=stated), age)
    assert f"source.latency {advice}," in found if advice else found is None


def test_growth_is_followed_also_by_a_replica_that_starts_afterwards(roof):
    grown, growth = true_table(SITE, "2025-02-08", 110), TRUTH.index[-1]
    grown[growth:] *= 1.8
    for days in ((6, 12, 18), (30,)):
        with roof.serving() as http:
            for day in days:
                roof.move_to(growth + timedelta(day), logging=False)
                grown[: roof.now].to_csv(roof.export)
                http.tick()
            answer = latest(http)
    expected = pvray.load(roof.run).forecast("roof", roof.now, grown[: roof.now])
    assert expected.sizes.changes[-1].size == pytest.approx(1.8, rel=0.15)
    assert answer["warnings"] == [warning for warning in expected.warnings if "Drift" not in warning] != []
    np.testing.assert_allclose(answer["unadapted_kw"], expected.unadapted_kw, atol=1e-3)

    days = expected.daily_energy()
    assert list(pd.to_datetime(answer["daily_energy"]["time"])) == list(days.index) != []
    np.testing.assert_allclose(answer["daily_energy"]["quantiles"]["0.95"], days["q0.95"], rtol=0.02)


def test_a_curtailed_reading_is_void_until_that_is_taken_back(http):
    table = pd.DataFrame({"power_kw": [1.0, 2.0]}, pd.date_range("2024-04-03T10:00Z", periods=2, freq="1h"))
    stored = []
    for history in (table, table.assign(curtailed=[1, 0])[["curtailed"]], table.assign(curtailed=[0, 5])):
        post(http, "/v1/observations", {"plant": "north", "history": columns(history)})
        stored.append(http.get("/v1/plants/north/observations").json()["power_kw"])
    assert stored == [[1, 2], [2], [1]]


def test_a_group_adds_up_with_a_band_that_is_narrower_than_the_sum(trained_run, tmp_path):
    def grouped(manifest, blobs):
        return {"totals": manifest.totals.model_copy(update={"groups": {"both": Group(plants=("north", "south"))}})}

    with local_client(make_app(variant(trained_run, tmp_path / "run", grouped), state=tmp_path)) as http:
        answers = []
        for plant in ("north", "south"):
            assert f"no forecast for {plant}" in http.get("/v1/groups/both/forecast").text
            request = http.get(f"/v1/plants/{plant}/example").json()
            request["issued_at"] = answers[0]["issued_at"] if answers else request["issued_at"]
            answers.append(post(http, "/v1/forecast", request))
        steps = http.get("/v1/groups/both/forecast").json()["steps"]
        assert http.get("/v1/groups").json() == [{"name": "both", "run": "run", "plants": ["north", "south"]}]
        assert "Did you mean both" in http.get("/v1/groups/bath/forecast").text
    np.testing.assert_allclose(steps["forecast_kwh"], np.sum([each["forecast_kw"] for each in answers], axis=0))
    summed = np.sum([each["quantiles"]["0.05"] for each in answers])
    assert sum(steps["forecast_kwh"]) > sum(steps["quantiles"]["0.05"]) > summed
