import httpx
import numpy as np
import pandas as pd
import pytest

import pvray
from tests.serving.support import listening, make_app, plant_data

NOW = pd.Timestamp("2024-04-05T09:00:00Z")


@pytest.fixture(scope="module", params=[False, True], ids=["json", "arrow"])
def client(request, trained_run, tmp_path_factory):
    app = make_app(trained_run, state=tmp_path_factory.mktemp("state"), key="secret")
    with listening(app) as url, pvray.Client(url, key="secret", arrow=request.param) as client:
        yield client


def test_the_client_gives_what_the_loaded_run_gives(client, trained_run):
    history, weather = (table.tz_convert("Europe/Berlin") for table in plant_data(trained_run))
    served = client.forecast("north", NOW, history, weather.reset_index(), model="lightgbm", scenarios=True)
    local = pvray.load(trained_run).forecast("north", NOW, history, weather, model="lightgbm", scenarios=True)
    pd.testing.assert_frame_equal(served, local.to_frame())
    assert served.attrs["version"] == local.version


def test_the_client_closes_the_loop(client, trained_run):
    history, weather = plant_data(trained_run, "south")
    history.loc[NOW, "ghi"] = np.nan
    client.observe("south", history, weather)
    assert client.forecast("south", NOW, weather=weather).attrs["warnings"] == []
    assert client.scores("south").set_index("model").loc["router", "targets"] == 4
    np.testing.assert_allclose(client.observations("south")[NOW:][["power_kw", "ghi"]], history[NOW:], rtol=1e-6)


def test_a_fleet_comes_back_as_one_table(client):
    requests = [client.example(plant) for plant in client.plants()["id"]]
    table = client.forecast_fleet([*requests, {"plant": "west", "issued_at": NOW}])
    assert table.groupby("plant").size().to_dict() == {"north": 4, "south": 4}
    assert list(table.attrs["errors"]) == ["west"]


def test_mistakes_raise_user_errors(client, trained_run):
    with pytest.raises(pvray.UserError, match="Did you mean north"):
        client.forecast("nort", NOW)
    with pytest.raises(pvray.UserError, match="tz_localize"):
        client.observe("north", plant_data(trained_run)[0].tz_localize(None))


def test_the_client_tries_again_when_the_server_is_busy_or_away(client, monkeypatch):
    send, troubles = httpx.Client.send, [httpx.Response(503), httpx.ConnectError("refused")]

    def unreliable(http, request):
        if isinstance(answer := troubles.pop() if troubles else send(http, request), Exception):
            raise answer
        return answer

    monkeypatch.setattr(httpx.Client, "send", unreliable)
    assert len(client.plants()) == 2
