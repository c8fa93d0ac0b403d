"""Troubles are planted in a plant's file, one to a day, and `pvray explain --day` must name each."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import pvray
from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.cli.main import app
from pvray.errors import UserError
from pvray.evaluation.miss_causes import Reason
from pvray.forecasting.past_days.backtested import Backtested
from pvray.forecasting.past_days.evidence import past_day
from pvray.pipeline.executors.choice import in_this_process
from pvray.report.results import Results
from pvray.report.sections.worst_days import worst_days
from tests.experiments import SITES, write_experiment
from tests.serving.support import columns, local_client, make_app, plant_data, post

PLANTED = {
    "2024-04-03": "the weather forecast (the sky was not as forecast)",
    "2024-04-04": "the plant (curtailment)",
    "2024-04-06": "missing inputs (a silent meter)",
    "2024-04-08": "missing inputs (no weather forecast)",
    "2024-04-10": "the plant (an unusual yield)",
    "2024-04-12": "the plant (an outage)",
}


def plant_troubles(table):
    """Every planted day is a fair one, so that its trouble costs something."""
    for day in PLANTED:
        fair = table.loc["2024-03-20":"2024-04-01"].groupby(lambda time: time.hour).quantile(0.9)
        table.loc[day] = fair.to_numpy()
    table.loc["2024-04-03", ["power_kw", "ghi"]] *= 0.25
    table.loc["2024-04-04", "power_kw"] = table["power_kw"].clip(upper=2.5)
    table.loc["2024-04-06T07:00Z":"2024-04-06T23:00Z", "power_kw"] = np.nan
    table.loc["2024-04-08", ["ghi_forecast", "temp_forecast"]] = np.nan
    table.loc["2024-04-10", "power_kw"] *= 0.5
    table.loc["2024-04-12T09:00Z":"2024-04-12T14:00Z", "power_kw"] = 0
    return table


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("troubles")
    task = {"issue_at": "10:00", "covers": "next_day", "test_from": "2024-04-02T00:00:00Z"}
    with in_this_process():
        pvray.run(
            write_experiment(folder, sites=SITES[:1], change=plant_troubles, task=task),
            folder / "run",
            until="backtest",
        )
    return folder / "run"


def explain(*arguments):
    return CliRunner().invoke(app, ["explain", *map(str, arguments)], catch_exceptions=False).stdout


@pytest.mark.parametrize(("day", "cause"), PLANTED.items())
def test_the_planted_cause_of_a_backtested_day_is_named(run, day, cause):
    assert f"Main cause: {cause}." in explain(run, "--plant", "north", "--day", day)


def test_an_outage_is_told_on_the_plants_clock_and_charted(run, tmp_path):
    assert "nothing from 11:00 to 16:00" in explain(run, "--day", "2024-04-12", "--out", tmp_path / "day.html")
    assert "Main cause: the plant (an outage)" in (tmp_path / "day.html").read_text()


def test_the_planted_causes_of_delivered_days_are_named(run, tmp_path):
    history, weather = plant_data(run)
    history = history.assign(curtailed=(history.index.date == date(2024, 4, 5)).astype(float))
    history, weather = (table.astype(object).where(table.notna(), None) for table in (history, weather))
    expected = PLANTED | {"2024-04-05": "the plant (curtailment)"}
    with local_client(make_app(run, state=tmp_path)) as http:
        for day in sorted(expected):
            now = pd.Timestamp(f"{day}T08:00Z") - pd.Timedelta("1d")
            request = {"history": columns(history[:now]), "weather": columns(weather[: now + pd.Timedelta("2d")])}
            post(http, "/v1/forecast", {"plant": "north", "issued_at": now.isoformat(), **request})
        post(http, "/v1/observations", {"plant": "north", "history": columns(history)})
    for day, cause in expected.items():
        told = explain(run, "--day", day, "--state", tmp_path)
        assert "from the server's store" in told
        assert f"Main cause: {cause}." in told
    assert "from the backtest" in explain(run, "--day", "2024-04-09", "--state", tmp_path)


class Altered(Backtested):
    """The backtest, with its forecasts scaled, and with only some of the measurements."""

    def __init__(self, run, scale=1, keeps=("power_kw", "ghi"), since=0):
        self.manifest, self.scale, self.keeps, self.since = Bundle.open(run).manifest, scale, keeps, since
        super().__init__(RunFolder.of(run), self.manifest)

    def forecasts(self, site, span):
        found = super().forecasts(site, span)
        return found._replace(point=self.scale * found.point)

    def measured(self, site, span):
        readings = super().measured(SITES[0], (max(span[0], self.since), span[1]))
        if site.id == "next-door":  # a sound plant under the same sky
            return readings._replace(columns={"power_kw": readings.columns["ghi"] / 100})
        return readings._replace(columns={name: readings.columns[name] for name in self.keeps})

    def reason(self, day):
        return past_day(self, self.manifest, "north", date(2024, 4, day)).diagnosis.reason


def test_a_forecast_that_strays_from_good_weather_is_the_models_fault_unless_it_had_no_history(run):
    assert Altered(run, scale=0.2).reason(7) is Reason.MODEL
    assert (
        Altered(run, scale=0.2, since=pd.Timestamp("2024-04-07T00:00Z").value // 10**9).reason(7) is Reason.NO_HISTORY
    )


def test_without_a_sensor_shapes_still_tell_and_a_neighbour_shows_a_low_yield(run):
    bare = Altered(run, keeps=("power_kw",))
    assert [bare.reason(day) for day in (3, 4, 10, 12)] == [Reason.SKY, Reason.CURTAILMENT, Reason.SKY, Reason.OUTAGE]
    north = bare.manifest.plants["north"]
    bare.manifest.plants["next-door"] = north.model_copy(
        update={"site": north.site.model_copy(update={"id": "next-door"})}
    )
    assert [bare.reason(day) for day in (3, 10)] == [Reason.SKY, Reason.YIELD]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--day", "2024-03-10"], "Its backtest runs from 2024-04-0"),
        (["--day", "10.04.2024"], "write a date"),
        (["--day", "2024-04-10", "--plant", "nort"], "Did you mean north"),
        (["--day", "2024-04-10", "--model", "lightgbm"], "--model makes a new forecast"),
        (["--day", "2024-04-10", "--state", "nowhere"], "holds no served run"),
        (["--state", "nowhere"], "--state belongs to --day"),
    ],
)
def test_what_cannot_be_explained_is_refused_with_the_reason(run, arguments, message):
    with pytest.raises(UserError, match=message):
        explain(run, *arguments)


def test_the_report_lists_the_worst_days_with_their_causes_and_charts_them(run):
    results = Results(RunFolder.of(run))
    ((table, *charts),) = [section.blocks for section in worst_days(results)]
    listed = {row[0]: row[-1] for row in table.rows}
    assert list(listed) == [f"{day:%Y-%m-%d}" for _, day in results.by_day["router"].nlargest(6).index]
    assert [listed[day] for day in ("2024-04-03", "2024-04-12")] == [PLANTED["2024-04-03"], PLANTED["2024-04-12"]]
    outage = charts[list(listed).index("2024-04-12")].figure["data"][-1]
    assert (outage["name"], outage["y"][outage["x"].index("2024-04-12T13:00")]) == ("measured", 0)
