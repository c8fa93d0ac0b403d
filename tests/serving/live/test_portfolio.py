"""Plants that come and go, outages, group bids, and what the errors cost."""

from io import StringIO

import httpx
import numpy as np
import pandas as pd
import pytest

import pvray
from pvray.errors import UserError
from tests.serving.fleet import DAY, START, TABLES, keys_of
from tests.serving.roof import command

pytestmark = pytest.mark.usefixtures("without_ray")

OUTAGE = {"from": "2024-04-02T00:00", "to": "2024-04-02T13:00", "available_kw": 0}


def write_prices(file, zone="UTC"):
    time = pd.date_range("2024-03-31", "2024-05-04", freq="1h", tz="UTC", name="time")
    prices = pd.DataFrame({"long": 20.0 + time.hour, "short": 90.0 - time.day}, time)
    prices.tz_convert(zone).to_csv(file)
    return prices


def scores(fleet, first, last, *options):
    out = fleet.state.with_name("scores.csv")
    result = command("scores", fleet.run, "--state", fleet.state, "--from", first, "--to", last, "--out", out, *options)
    assert result.exit_code == 0, result.output
    return pd.read_csv(out, index_col="name"), result.stderr


@pytest.mark.slow
def test_a_month_in_the_life_of_a_portfolio(fleet, tmp_path):
    outbox, down = tmp_path / "out", pd.date_range("2024-04-14", periods=24, freq="1h", tz="Europe/Berlin")
    place = ["--position", "48,12", "--capacity", 300, "--tilt", 30, "--azimuth", 180, "--state", fleet.state]
    outage = {"from": down[0], "to": down[0] + DAY, "available_kw": 0}
    events = {
        3: lambda client: command(
            "plants", "add", fleet.run, "farm-new", *place, "--path", fleet.folder / "farm-new.csv"
        ),
        10: lambda client: client.set_availability("farm-north", [outage]),
        25: lambda client: client.retire_plant("farm-west"),
    }
    versions = []
    for days in (range(1, 28), range(28, 33)):  # a restart lies between them
        with fleet.serving(outbox=str(outbox), retrain="20d") as url, pvray.Client(url) as client:
            for day in days:
                fleet.tick(DAY if day > 1 else 0 * DAY)
                fleet.app.state.runs.retrainers["run"].tick()
                events.get(day, id)(client)
                versions.append(client.status()["runs"][0]["version"])
            assert client.status()["runs"][0]["retraining"]["result"] == "promoted"
            assert client.groups() == {"farms": ["farm-north", "farm-new"]}
            assert len(client.availability("farm-north")) == 1
            assert client.scores("farm-west", START, START + 30 * DAY)["days"].iloc[0] == 25
    assert len(set(versions)) == 2
    listed = command("plants", "list", fleet.run, "--state", fleet.state).stdout
    assert {line.split()[0]: line.split()[1] for line in listed.splitlines()[1:]} == {
        "farm-north": "trained",
        "farm-new": "trained",
        "farm-west": "retired",
        "shed": "trained",
    }

    # The bill, from nothing but the files that went to the market, the meters and the prices.
    prices, cost, long = write_prices(tmp_path / "prices.csv", "Europe/Berlin"), 0, 0
    for day in pd.date_range("2024-04-02", "2024-05-01"):
        bid = pd.read_csv(outbox / "farms" / "bids" / f"{day:%Y-%m-%d}.csv", index_col="start", parse_dates=True)
        hourly_mwh = bid["energy_mwh"].tz_convert("UTC").resample("1h").sum()
        issued = f"{day - DAY:%Y%m%d}T080000Z.csv"
        plants = [plant for plant in TABLES if plant.startswith("farm") and (outbox / plant / issued).exists()]
        assert len(plants) == (3 if pd.Timestamp("2024-04-05") <= day <= pd.Timestamp("2024-04-26") else 2)
        own = {plant: pd.read_csv(outbox / plant / issued)["forecast_kw"].to_numpy() for plant in plants}
        np.testing.assert_allclose(hourly_mwh, sum(own.values()) / 1000, atol=1e-4)
        assert own["farm-north"].any() == (day.day != 14)
        error = sum(TABLES[plant]["power_kw"][hourly_mwh.index] for plant in plants) / 1000 - hourly_mwh
        cost += (error.clip(lower=0) * prices["long"]).sum() - (error.clip(upper=0) * prices["short"]).sum()
        long += error.clip(lower=0).sum()
    table, _ = scores(fleet, "2024-04-02", "2024-05-01", "--prices", tmp_path / "prices.csv")
    assert table.loc["farms", ["cost", "long_mwh"]].tolist() == pytest.approx([cost, long], rel=1e-3)
    assert table.loc["shed", "cost"] < table.loc["shed", "persistence_cost"]


def test_an_outage_lowers_the_forecast_its_band_and_its_group_at_once_and_can_be_called_off(fleet):
    with fleet.serving() as url, pvray.Client(url) as client:
        fleet.tick()
        before, total = client.latest("farm-north"), client.group_forecast("farms")
        client.set_availability(
            "farm-north", [OUTAGE, OUTAGE | {"from": OUTAGE["to"], "to": "2024-04-03T00:00", "available_kw": 450}]
        )
        share = np.where(before.index < pd.Timestamp("2024-04-02T11:00Z"), 0, 0.5)
        np.testing.assert_allclose(client.latest("farm-north"), before.mul(share, axis=0), atol=1e-3)
        lost = before["forecast_kw"] * (1 - share)
        np.testing.assert_allclose(
            client.group_forecast("farms")["forecast_kwh"], total["forecast_kwh"] - lost, atol=1e-2
        )
        assert client.bid("farms", group=True)["energy_mwh"].sum() == pytest.approx(
            (total["forecast_kwh"] - lost).sum() / 1000, abs=1e-3
        )
        pd.testing.assert_frame_equal(client.latest("farm-north", START), before)

        client.set_availability("farm-north", [])
        pd.testing.assert_frame_equal(client.latest("farm-north"), before)


def test_the_hours_of_an_outage_are_no_truth_even_if_it_is_declared_afterwards(fleet):
    with fleet.serving() as url, pvray.Client(url) as client:
        fleet.tick()
        fleet.tick(2 * DAY)
        whole = client.scores("shed")["targets"].max()
        client.set_availability("shed", [OUTAGE])
        assert 4 <= whole - client.scores("shed")["targets"].max() <= 7


def test_an_outage_in_the_experiment_file_lowers_the_backtest_and_is_no_truth(fleet, tmp_path):
    experiment = fleet.experiment(["shed"]) | {"groups": {}}
    experiment["plants"][0]["availability"] = [
        {"from": "2024-03-29T00:00", "to": "2024-03-30T00:00", "available_kw": 0}
    ]
    tested = pvray.run(experiment, tmp_path / "run", until="backtest").backtest().query("model == 'router'")
    noon = tested.set_index("time").at_time("11:00")[:"2024-03-31"]
    assert (noon["forecast_kw"] == 0).tolist() == noon["actual_kw"].isna().tolist() == list(noon.index.day == 29)


def test_a_plant_that_joins_over_http_is_forecast_and_a_past_day_has_the_total(fleet):
    with fleet.serving() as url, pvray.Client(url) as client:
        assert client.add_plant("barn", **keys_of("farm-new"), groups=["farms"]) == ["farms"]
        table = TABLES["farm-new"][: (START + 2 * DAY).tz_convert("UTC")]
        client.observe("barn", weather=table[["ghi_forecast"]].rename(columns={"ghi_forecast": "ghi"}))
        fleet.tick()
        assert 50 < client.latest("barn")["forecast_kw"].max() <= 300
        assert "barn" in client.group_forecast("farms").attrs["plants"]
        fleet.tick(2 * DAY)
        day = client.day("2024-04-02", group="farms")
        measured = sum(TABLES[plant]["power_kw"] for plant in ("farm-north", "farm-west"))[day.index]
        np.testing.assert_allclose(day["measured_kw"], measured, atol=1e-2)
        assert day["forecast_kw"].sum() == pytest.approx(
            client.group_forecast("farms", START)["forecast_kwh"].sum(), rel=1e-4
        )


def test_a_refusal_names_its_cause_and_changes_nothing(fleet):
    new = keys_of("farm-new")
    with fleet.serving(key="key") as url, pvray.Client(url, key="key") as client:
        client.set_availability("shed", [OUTAGE])
        before = client.plants().to_dict(), client.groups(), client.availability("shed")
        for cause, periods in {
            "overlaps": [OUTAGE, OUTAGE | {"from": "2024-04-02T12:00"}],
            "does not end after it begins": [OUTAGE | {"from": "2024-04-03T00:00"}],
            "more than the capacity of 10 kW": [OUTAGE | {"available_kw": 11}],
        }.items():
            with pytest.raises(UserError, match=cause):
                client.set_availability("shed", periods)
        for cause, keys in {
            "no group 'farm'. Did you mean farms": new | {"groups": ["farm"]},
            "no request may name a file": new | {"path": "/etc/passwd"},
            "capacity_kw": new | {"capacity_kw": None},
            "other times than its group": new | {"timezone": "UTC"},
            "more than the capacity": new | {"availability": [OUTAGE | {"available_kw": 301}]},
        }.items():
            with pytest.raises(UserError, match=cause):
                client.add_plant("farm-new", **keys)
        with pytest.raises(UserError, match="has learned shed with another"):
            client.add_plant("shed", capacity_kw=20)
        with pytest.raises(UserError, match="Did you mean shed"):
            client.retire_plant("sheds")
        for method, path, body in (("PUT", "barn", new), ("PUT", "shed/availability", []), ("DELETE", "shed", None)):
            assert httpx.request(method, f"{url}/v1/plants/{path}", json=body).status_code == 401
        assert (client.plants().to_dict(), client.groups(), client.availability("shed")) == before


def test_gaps_in_the_prices_are_named_and_prices_without_a_zone_refused(fleet, tmp_path):
    with fleet.serving():
        fleet.tick()
        fleet.tick(2 * DAY)
    prices = write_prices(file := tmp_path / "prices.csv")
    whole, warnings = scores(fleet, "2024-04-02", "2024-04-02", "--prices", file)
    assert "gaps" not in warnings
    prices.drop(pd.Timestamp("2024-04-02T11:00Z")).to_csv(file)
    partial, warnings = scores(fleet, "2024-04-02", "2024-04-02", "--prices", file)
    assert "The prices have gaps, first at 2024-04-02T11:00:00Z" in warnings
    assert (partial["cost"] < whole["cost"]).all()

    for cause, table in {"has no zone": prices.tz_localize(None), "miss this period": prices["2024-04-20":]}.items():
        table.to_csv(file)
        with pytest.raises(UserError, match=cause):
            scores(fleet, "2024-04-02", "2024-04-02", "--prices", file)


def test_a_groups_csv_is_the_one_in_the_outbox(fleet, tmp_path):
    with fleet.serving(outbox=str(tmp_path / "out")) as url:
        fleet.tick()
        served = httpx.get(f"{url}/v1/groups/farms/forecast", params={"format": "csv"}).text
    pd.testing.assert_frame_equal(pd.read_csv(StringIO(served)), pd.read_csv(tmp_path / "out" / "farms" / "latest.csv"))
