"""The whole job."""

import shutil

import numpy as np
import pandas as pd
import pvlib
import pytest

import pvray
from pvray.bundle.store import Bundle
from pvray.forecasting.forecaster import answer_alone
from pvray.forecasting.from_files import request_from_files
from tests.experiments import SITES, write_experiment
from tests.models.tiny import TINY
from tests.synthetic import make_site, make_table

KEY = ["plant", "model", "issued_at", "time"]


def modified(folder, pattern):
    return {file: file.stat().st_mtime_ns for file in folder.glob(pattern)}


def test_the_backtest_keeps_its_contract(trained_run):
    table = pd.read_parquet(trained_run / "backtest.parquet")
    assert list(table) == [*KEY, "forecast_kw", "actual_kw", "q0.05", "q0.25", "q0.5", "q0.75", "q0.95"]
    assert {"router", "lightgbm", "nbeats", "icial", "persistence", "smart-persistence"} <= set(table.model)
    assert (str(table.issued_at.dt.tz), str(table.time.dt.tz)) == ("UTC", "UTC")
    assert not table.duplicated(KEY).any()
    assert table.drop(columns="actual_kw").notna().all(axis=None)
    issued = table[(table.model == "router") & (table.plant == "north")].issued_at.unique()
    assert list(issued) == list(pd.date_range("2024-04-02T01:00Z", "2024-04-13T23:00Z", freq="2h"))


def test_the_leaderboard_agrees_with_the_backtest_table(trained_run):
    run = pvray.Run(trained_run)
    table, errors = run.backtest().dropna().query("model == 'router'"), []
    for site in SITES:
        own = table[table.plant == site.id]
        own = own[pvlib.solarposition.get_solarposition(own.time, site.latitude, site.longitude).zenith.to_numpy() < 87]
        errors.append(100 * np.sqrt(np.square(own.forecast_kw - own.actual_kw).mean()) / site.capacity_kw)
    board = run.leaderboard().set_index("model")
    assert board.nrmse["router"] == pytest.approx(np.mean(errors), abs=0.01)
    assert board.nrmse["hindsight"] < board.nrmse["router"] < board.nrmse["smart-persistence"]


def test_rivals_are_adapted_as_the_router_is_and_baselines_are_not(trained_run):
    board = pvray.Run(trained_run).leaderboard().set_index("model")
    assert board.adapted[["router", "router-mean", "router-max-1", "lightgbm"]].all()
    assert not board.adapted[["router-unadapted", "persistence"]].any()
    assert (board.nmae != board.nmae_unadapted)[["lightgbm", "nbeats", "icial"]].all()
    # Choosing one member is the same as that member, corrections and all.
    plan, scores = Bundle.open(trained_run).router.plan, ["nmae", "nrmse", "pinball", "picp"]
    best = plan.members[np.argmin(plan.policies.losses)]
    assert list(board.loc["router-best", scores]) == pytest.approx(list(board.loc[best, scores]), abs=1e-3)


def test_trials_have_readable_names_and_tensorboard_logs(trained_run):
    trials = pd.read_csv(trained_run / "trials.csv")
    assert list(trials.trial) == ["lightgbm-000", "nbeats-001", "icial-002"]
    assert (trials.status == "completed").all()
    assert trials.score.between(0, 30).all()
    assert {file.parent.name for file in trained_run.glob("search/*/tune-*/*/events.out.tfevents*")} == set(
        trials.trial
    )


def test_no_forecast_changes_when_later_measurements_do(trained_run, without_ray, tmp_path):
    """Only the first run is on Ray, so this also shows that it makes no difference where the work is done."""
    turn = pd.Timestamp("2024-04-03T09:00Z")

    def change(table):
        later = table.index > turn
        table.loc[later, "power_kw"] = 1.6 * table["power_kw"][later] + 0.01
        table.loc[later, "ghi"] = 0.3 * table["ghi"][later] + 1
        return table

    experiment = write_experiment(tmp_path, ("lightgbm", "nbeats", "icial"), change=change)
    runs = (pvray.Run(trained_run), pvray.run(experiment, tmp_path / "run", until="backtest"))
    before, after = (run.backtest().drop(columns="actual_kw").set_index(KEY) for run in runs)
    issued = before.index.get_level_values("issued_at") <= turn
    assert before.index.get_level_values("issued_at")[issued].max() == turn
    pd.testing.assert_frame_equal(before[issued], after[issued], check_exact=True)
    assert not before[~issued].equals(after[~issued])


def test_a_finished_run_does_nothing_again(trained_run, without_ray, tmp_path):
    copy = shutil.copytree(trained_run, tmp_path / "run")
    patterns = ("data/*/*", "search/*/trials/*", "cache/models/*", "bundle/manifest.json", "cache/backtest/*/*/*")
    before = [modified(copy, pattern) for pattern in patterns]
    pvray.run(trained_run.parent / "experiment.yaml", copy)
    assert all(before)
    assert [modified(copy, pattern) for pattern in patterns] == before
    assert "router" in (copy / "report.html").read_text()


def test_tunes_own_state_holds_no_arrays(trained_run):
    assert max(file.stat().st_size for file in trained_run.glob("search/*/tune-*/tuner.pkl")) < 100_000


def test_a_search_can_start_from_the_winners_of_another_run(trained_run, without_ray, tmp_path):
    experiment = write_experiment(tmp_path, sites=SITES[:1], search={"settings": {}})
    run = pvray.run(experiment, tmp_path / "run", start_from=trained_run, until="tune")
    assert run.trials()["settings.rounds"].tolist() == [TINY["lightgbm"]["rounds"]]


def test_ingest_skips_a_broken_plant_and_redoes_only_what_changed(cluster, tmp_path):
    sites = [*SITES, make_site("broken"), make_site("../../up")]
    experiment = write_experiment(tmp_path, sites=sites[:3])
    experiment.write_text(experiment.read_text().replace("id: south", f"id: {sites[3].id}"))
    (tmp_path / "broken.csv").write_text("time,power_kw\nsoon,much\n")
    out = tmp_path / "runs" / "a"
    pvray.run(experiment, out, until="ingest")
    assert set(pd.read_parquet(out / "data", columns=["plant"]).plant) == {"north", "../../up"}
    assert "broken.csv" in (out / "run.json").read_text().partition('"skipped"')[2]

    before = modified(out, "data/*/*")
    (tmp_path / "north.csv").write_text("".join((tmp_path / "north.csv").read_text().splitlines(keepends=True)[:-1]))
    pvray.run(experiment, out, until="ingest")
    assert [file.parent.name for file, time in modified(out, "data/*/*").items() if time != before[file]] == [
        "plant=north"
    ]

    experiment.write_text(experiment.read_text() + "strict: true\n")
    with pytest.raises(pvray.UserError, match=r"broken\.csv"):
        pvray.run(experiment, out, until="ingest")


def test_day_ahead_forecasts_span_short_and_long_days_with_refits_and_a_failing_family(without_ray, tmp_path):
    def in_local_time(table):
        """Most of a year, stamped with the local clock and no offset."""
        table = make_table(site, days=320, start="2023-12-20")
        return table.set_axis(table.index.tz_convert(site.timezone).tz_localize(None))

    site = make_site(interval_label="beginning")
    task = {"issue_at": "10:00", "covers": "next_day", "test_from": "2024-03-01", "refit": "150d"}
    settings = {"lightgbm": {"rounds": 20}, "tabpfn": {}}
    search = {"families": list(settings), "settings": settings, "trials": 2}
    experiment = write_experiment(tmp_path, sites=[site], change=in_local_time, task=task, search=search)
    run = pvray.run(experiment, tmp_path / "run", until="backtest")

    table = run.backtest().query("model == 'router'")
    hours = table.groupby(table.time.dt.tz_convert(site.timezone).dt.strftime("%m-%d")).size()
    assert hours[hours != 24].to_dict() == {"03-31": 23, "10-27": 25}
    assert table.actual_kw[table.time < "2024-11-01"].notna().all()
    assert dict(run.trials()[["family", "status"]].to_numpy()) == {"lightgbm": "completed", "tabpfn": "failed"}

    unadapted = run.backtest().query("model == 'router-unadapted'")
    moved = pd.Series(table.forecast_kw.to_numpy() != unadapted.forecast_kw.to_numpy()).groupby(table.issued_at.array)
    fresh = moved.any()[:"2024-10-31"].loc[lambda any_moved: ~any_moved].index.strftime("%m-%d")
    assert list(fresh) == ["03-01", "03-02", "07-29", "07-30"]  # a refit starts with no record

    # The bundle is the first fit, so it agrees with the backtest until the refit and not after.
    bundle = Bundle.open(tmp_path / "run")
    for issued_at, same in (("2024-03-30T09:00Z", True), ("2024-06-01T08:00Z", True), ("2024-10-26T08:00Z", False)):
        forecast = answer_alone(bundle, request_from_files(bundle, None, issued_at, None, []))
        assert np.allclose(forecast.forecast_kw, table.forecast_kw[table.issued_at == issued_at], atol=1e-4) == same
