from io import StringIO

import numpy as np
import pandas as pd
import pytest

import pvray
from pvray.routing.error_correlation import Group
from tests.serving.support import listening, local_client, make_app, plant_data, post, trees_only, variant

NOW = pd.Timestamp("2024-04-05T08:00:00Z")


@pytest.fixture(scope="module")
def grouped(trained_run, tmp_path_factory):
    def edit(manifest, blobs):
        totals = manifest.totals.model_copy(update={"groups": {"both": Group(plants=("north", "south"))}})
        return {"totals": totals} | trees_only(manifest, blobs)

    return variant(trained_run, tmp_path_factory.mktemp("grouped") / "run", edit)


def columns_of(table):
    return table.filter(like="trajectory_").to_numpy().T


def test_every_way_in_gives_the_same_trajectories_and_a_group_their_sum(grouped, trained_run, tmp_path):
    with listening(make_app(grouped, state=tmp_path)) as url, pvray.Client(url) as client:
        drawn = []
        for plant in ("north", "south"):
            history, weather = plant_data(trained_run, plant)
            served = client.forecast(plant, NOW, history[:NOW], weather, trajectories=7, model="lightgbm")
            local = pvray.load(grouped).forecast(plant, NOW, history, weather, trajectories=7, model="lightgbm")
            pd.testing.assert_frame_equal(served, local.to_frame())
            np.testing.assert_array_equal(columns_of(served), local.trajectories(7))

            drawn.append(columns_of(client.forecast(plant, NOW, history[:NOW], weather, trajectories=7)))
            np.testing.assert_array_equal(columns_of(client.latest(plant, trajectories=7)), drawn[-1])
            assert len(columns_of(client.latest(plant))) == 0
        assert drawn[0].shape == (7, 4)
        assert drawn[0].std(axis=0).min() > 0
        for issued_at in (None, NOW):
            total = client.group_forecast("both", issued_at, trajectories=7).attrs["trajectories"]
            np.testing.assert_allclose(total, sum(drawn))

        client.set_availability("south", [{"from": NOW, "to": NOW + pd.Timedelta("1d"), "available_kw": 0}])
        np.testing.assert_allclose(client.group_forecast("both", trajectories=7).attrs["trajectories"], drawn[0])
        client.retire_plant("south")
        np.testing.assert_allclose(client.group_forecast("both", NOW, trajectories=7).attrs["trajectories"], sum(drawn))


def test_a_refusal_names_its_cause_and_records_nothing(grouped, tmp_path, monkeypatch):
    with local_client(make_app(grouped, state=tmp_path)) as http:
        request = http.get("/v1/plants/north/example").json()
        refused = http.post("/v1/forecast", json=request | {"trajectories": 1001})
        assert (refused.status_code, "from 1 to 1000" in refused.text) == (422, True)
        monkeypatch.setattr("pvray.serving.http.routes.MAX_FLEET_TRAJECTORY_VALUES", 30)
        fleet = {"requests": [request | {"trajectories": 5}] * 2}
        assert "Send fewer plants" in http.post("/v1/forecasts", json=fleet).text
        assert http.get("/v1/plants/north/forecast").status_code == 404

        (answer,) = post(http, "/v1/forecasts", {"requests": fleet["requests"][:1]})["forecasts"]
        table = pd.read_csv(StringIO(http.get("/v1/plants/north/forecast?trajectories=5&format=csv").text))
        np.testing.assert_allclose(columns_of(table), answer["trajectories"])
        assert "from 1 to 1000" in http.get("/v1/plants/north/forecast?trajectories=0").text
        for path in ("plants/north", "groups/both"):
            assert "no place for them" in http.get(f"/v1/{path}/forecast?trajectories=5&format=bid").text
