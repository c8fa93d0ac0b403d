"""The consumers' own clients, reading a server on loopback."""

import io
import json

import httpx
import pandas as pd
import pytest
from pysolcast.base import PySolcast
from pysolcast.rooftop import RooftopSite
from solcast.api import Client, PandafiableResponse

from tests.serving.roof import SITE, TRUTH, command
from tests.serving.support import listening, make_app

KEY = "a-key"
NOW = pd.Timestamp("2025-03-29T11:00Z")
TOMORROW = pd.date_range("2025-03-30", periods=2, tz=SITE.timezone)  # of 23 hours
URL = "/v1/plants/roof/forecast"


@pytest.fixture
def http(roof):
    app = make_app(roof.run, state=roof.scratch, key=KEY, clock=lambda: roof.now.timestamp(), live=True)
    with listening(app) as url, httpx.Client(base_url=url, headers={"X-API-Key": KEY}, timeout=60) as client:
        for time in pd.date_range(end=NOW, periods=3, freq="6h"):
            roof.move_to(time)
            app.state.runs.schedules["run"].tick()
        yield client


def energy(kw, hours):
    """Of tomorrow, from mean powers that are stamped with their start."""
    return kw[(kw.index >= TOMORROW[0]) & (kw.index < TOMORROW[1])].sum() * hours


def test_each_client_reads_the_same_energy(http, monkeypatch):
    emhass = pytest.importorskip("emhass.utils", reason="make install adds emhass")
    monkeypatch.setattr(PySolcast, "base_url", base := f"{http.base_url}/solcast")
    half = pd.Timedelta("30min")
    rows = RooftopSite(KEY, "roof").get_forecasts_parsed()["forecasts"]
    table = Client(base, "rooftop_sites/roof/forecasts", PandafiableResponse).get({"api_key": KEY}).to_pandas()
    steps = pd.date_range(*TOMORROW, freq="30min", inclusive="left")
    mapping = http.get(URL, params={"format": "emhass"}).json()["pv_power_forecast"]
    read = emhass._align_runtime_forecast_mapping(mapping, [step.isoformat() for step in steps], 30, steps.tz)
    found = [
        energy(pd.Series({pd.Timestamp(row["period_end"]) - half: row["pv_estimate"] for row in rows}), 0.5),
        energy(table["pv_estimate"].shift(freq=-half), 0.5),
        sum(read) / 2000,
        http.get(URL, params={"format": "home-assistant"}).json()["energy_tomorrow_kwh"],
        http.get("/v1/status").json()["plants"][0]["energy"]["tomorrow_kwh"],
    ]
    answer = http.get(URL).json()
    own = energy(pd.Series(answer["forecast_kw"], pd.to_datetime(answer["time"]) - SITE.step), 1)
    assert own > 10
    assert found == pytest.approx([own] * len(found), rel=1e-3)

    actuals = RooftopSite(KEY, "roof").get_estimated_actuals()["estimated_actuals"]
    assert (len(actuals), actuals[0]["period_end"]) == (2 * 168, "2025-03-29T11:00:00.0000000Z")
    assert actuals[0]["pv_estimate"] == pytest.approx(TRUTH["power_kw"][NOW], abs=1e-3)


def test_solcasts_ways_to_give_the_key_work_on_its_routes_only(http):
    sites = f"{http.base_url}/solcast/rooftop_sites"
    for asking in ({"params": {"api_key": KEY}}, {"auth": (KEY, "")}):
        listed = httpx.get(sites, **asking).json()
        assert (listed["total_records"], listed["sites"][0]["resource_id"]) == (1, "roof")
        assert httpx.get(f"{http.base_url}{URL}", **asking).status_code == 401
    assert httpx.get(sites, params={"api_key": "another"}).status_code == 403
    assert len(http.get(f"{sites}/roof/forecasts", params={"hours": 3}).json()["forecasts"]) == 6


def test_the_command_gives_the_servers_forms(http, roof):
    def printed(*flags):
        return command("forecast", roof.run, "--at", NOW.isoformat(), "--format", *flags).stdout

    served = http.get(URL, params={"format": "home-assistant"}).json()
    own = json.loads(printed("home-assistant"))
    assert own.pop("issued_at") == served.pop("issued_at")
    assert own == pytest.approx(served, rel=5e-3)
    served = http.get(URL, params={"format": "bid", "step": "1h", "quantile": 0.25, "timezone": "UTC"}).text
    own = printed("bid", "--bid-step", "1h", "--bid-quantile", "0.25", "--bid-timezone", "UTC")
    pd.testing.assert_frame_equal(*(pd.read_csv(io.StringIO(text)) for text in (own, served)), atol=1e-6)
    beyond = http.get(URL, params={"format": "bid", "day": "2025-04-05"})
    assert (beyond.status_code, "do not cover 2025-04-05" in beyond.text) == (404, True)
