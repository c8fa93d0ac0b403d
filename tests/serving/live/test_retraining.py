"""A service through a promotion and two retrainings, on an export that holds only its last days."""

import numpy as np
import pandas as pd
import pytest

import pvray
from pvray.bundle.store import Bundle
from pvray.serving.config import RunPaths
from pvray.serving.promotion import promote
from tests.models.tiny import TINY
from tests.serving.support import columns, local_client, make_app, post
from tests.synthetic import make_site, make_table

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_ray")]

DAY, HOUR = pd.Timedelta("1D"), pd.Timedelta("1h")
START = pd.Timestamp("2024-03-26T23:00Z")
SITES = {"north": make_site("north"), "west": make_site("west", longitude=9.0)}


def table_of(plant):
    """Something shades the afternoons more each day, so that newer members are better."""
    table = make_table(SITES[plant], days=50, seed=len(plant))
    shade = np.clip((table.index - START) / (30 * DAY), 0, 1) * (table.index.hour >= 12)
    return table.assign(power_kw=(table["power_kw"] * (1 - shade)).round(3), held=1 * (table.index.dayofyear == 70))


TABLES = {plant: table_of(plant) for plant in SITES}


def export(folder, until, days):
    """Day-first dates, and weather whose header alone says that its stamps end their hours."""
    for plant, table in TABLES.items():
        meter = table.loc[until - days * DAY : until, ["power_kw", "held"]]
        meter.to_csv(folder / f"{plant}.csv", date_format="%d/%m/%Y %H:%M")
        weather = table.loc[until - days * DAY : until + DAY, ["ghi_forecast"]]
        weather.rename_axis("period_end").to_csv(folder / f"{plant}-weather.csv")


def experiment(folder, plants, **task):
    stated = {"id", "capacity_kw", "latitude", "longitude", "tilt", "azimuth", "timezone"}
    return {
        "plants": [SITES[plant].model_dump(include=stated) | {"path": f"{folder}/{plant}.csv"} for plant in plants],
        "source": {
            "timezone": "UTC",
            "curtailed": "held",
            "weather": [{"path": f"{folder}/{{id}}-weather.csv", "forecast": {"ghi": "ghi_forecast"}}],
        },
        "task": {"every": "6h", "horizon": "6h", **task},
        "search": {
            "families": ["lightgbm"],
            "trials": 1,
            "settings": {"lightgbm": TINY["lightgbm"] | {"scope": "fleet"}},
        },
        "training": {"folds": 2},
    }


def test_after_a_promotion_and_two_retrainings_the_forecasts_are_the_backtests(tmp_path):
    export(tmp_path, START, days=30)
    pvray.run(experiment(tmp_path, ["north"]), tmp_path / "run", until="train")
    pvray.run(experiment(tmp_path, SITES), tmp_path / "both", until="train", refit=True)
    assert Bundle.open(tmp_path / "both").manifest.trained_until == START + HOUR

    now, answers, retrained_at = [START], [], []
    app = make_app(
        tmp_path / "run", state=tmp_path / "state", clock=lambda: now[0].timestamp(), live=True, retrain="8d"
    )
    with local_client(app) as http:
        runs = app.state.runs
        promote(RunPaths.of(str(tmp_path / "run"), str(tmp_path / "state")), str(tmp_path / "both"), force=True)
        for now[0] in pd.date_range(START, START + 19 * DAY, freq="6h"):
            export(tmp_path, now[0], days=3)
            runs.services["run"].release.refresh()
            runs.schedules["run"].tick()
            answers += [http.get(f"/v1/plants/{plant}/forecast").json() for plant in SITES]
            runs.retrainers["run"].tick()
            retraining = http.get("/v1/status").json()["runs"][0]["retraining"]
            if retraining["result"] != "waiting":
                assert retraining["result"] == "promoted", retraining
                retrained_at += [now[0]] * (pd.Timestamp(retraining["at"]) == now[0])
        served = runs.services["run"].bundle
    assert retrained_at == [START + 8 * DAY, START + 16 * DAY]
    assert served.manifest.trained_until == retrained_at[-1] + HOUR
    assert len({answer["version"] for answer in answers}) == 3

    # A backtest of the whole history that refits when the service did has the same members, router and record.
    (whole := tmp_path / "whole").mkdir()
    export(whole, now[0] + DAY, days=60)
    task = {"test_from": (retrained_at[-1] + HOUR - 4 * DAY).isoformat(), "refit": "4d"}
    tested = pvray.run(experiment(whole, SITES, **task), whole / "run", until="backtest").backtest()
    tested = tested.query("model == 'router'").set_index(["plant", "issued_at"]).sort_index()
    latest = [answer for answer in answers if answer["version"] == served.version]
    assert len(latest) == 24
    for answer in latest:
        expected = tested.loc[answer["plant"], pd.Timestamp(answer["issued_at"])]
        np.testing.assert_allclose(answer["forecast_kw"], expected["forecast_kw"], atol=1e-3)
        np.testing.assert_allclose(answer["quantiles"]["0.95"], expected["q0.95"], atol=1e-3)


def test_a_refitted_bundle_of_a_frame_is_retrained_on_posted_weather_as_it_came_out(tmp_path):
    table, keys = TABLES["north"], experiment(tmp_path, ["north"])
    keys["source"] = {"power": "power_kw", "forecast": {"ghi": "ghi_forecast"}}
    run = pvray.run(keys, tmp_path / "run", until="train", data={"north": table[:START]})
    pvray.refit(run.path, tmp_path / "deploy")

    now, later = [START], table[START + HOUR : START + 8 * DAY]
    app = make_app(tmp_path / "deploy", state=tmp_path, clock=lambda: now[0].timestamp(), live=True, retrain="8d")
    with local_client(app) as http:
        app.state.runs.retrainers["deploy"].tick()
        now[0] = later.index[-1]
        post(http, "/v1/observations", {"plant": "north", "history": columns(later[["power_kw"]])})
        for lead, ghi in ((0 * HOUR, later["ghi"]), (DAY, later["ghi_forecast"])):
            issued_at = [time.isoformat() for time in later.index - lead]
            weather = columns(ghi.to_frame("ghi")) | {"issued_at": issued_at}
            post(http, "/v1/observations", {"plant": "north", "weather": weather})
        app.state.runs.retrainers["deploy"].tick()
        assert "recent targets" in http.get("/v1/status").json()["runs"][0]["retraining"]["message"]

    (learned,) = (pd.read_parquet(file) for file in tmp_path.glob("deploy/retraining/*/run/weather/*/part.parquet"))
    a_day_before = learned[learned["issued_at"] == learned.index - DAY]["ghi"]
    np.testing.assert_allclose(a_day_before, later["ghi_forecast"], atol=1e-3)
