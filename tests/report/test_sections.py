import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from pvray.data.plant import Finding
from pvray.features.descriptions import describe_input
from pvray.features.layout import Layout
from pvray.features.rows import row_names
from pvray.models.contract import Explanation
from pvray.report.blocks import AMOUNT, Chart, Note, TableBlock, TableColumn
from pvray.report.html import render
from pvray.report.page import report
from pvray.report.results import Results
from pvray.report.sections.autocorrelation import correlations
from pvray.report.sections.breakdown import breakdown
from pvray.report.sections.explanations import explanation_chart, explanations
from pvray.report.sections.forecasts import band_levels, forecast_traces, forecasts
from pvray.report.sections.quality import quality
from pvray.report.sections.reliability import calibration
from pvray.report.sections.search import importance, search
from tests.report.fleets import clone_north
from tests.synthetic import INTRADAY, make_site


def of_kind(kind, section):
    return [block for block in section.blocks if isinstance(block, kind)]


def test_the_report_of_a_thousand_plants_is_small_and_leads_to_the_worst(folder):
    of_two = len(render(report(Results(folder))))
    clone_north(folder, [f"p{number:03}" for number in range(1000)])
    late = folder.ingested("p998").model_copy(update={"findings": (Finding(kind="clock", rows=1, message="Late."),)})
    folder.plant_record("p998").write_bytes(late.model_dump_json().encode())
    page = report(Results(folder))
    sections = {section.title: section for section in page.sections}
    assert [chart.title.split()[0] for chart in sections["Forecasts"].blocks] == ["p500", "p000", "p999"]

    highest, least, charts = sections["Worst plants"].blocks
    assert [(row[0], row[-1] == "clock") for row in highest.rows[:2]] == [("p999", False), ("p998", True)]
    assert [row[0] for row in least.blocks[0].rows[:2]] == ["p000", "p001"]
    assert [chart.title.split()[0] for chart in charts.blocks] == ["p999", "p998", "p997", "p000", "p001", "p002"]
    assert "At 2 plants the router is no better than persistence. See Worst plants." in page.caveats
    assert (html := render(page)).count("<tr") < 350
    assert len(html) < of_two + 1e6


def test_overlapping_forecasts_are_drawn_from_the_earliest_issue_in_local_time(folder):
    table = folder.backtest.read_parquet(filters=[("plant", "==", "north"), ("model", "==", "router")])
    covering = table[table["time"] == "2024-04-10T10:00Z"].sort_values("issued_at")
    traces = {trace["name"]: trace for trace in forecasts(Results(folder)).blocks[0].figure["data"]}
    at = traces["forecast"]["x"].index("2024-04-10T12:00")
    assert len(covering) == 2
    assert traces["forecast"]["y"][at] == pytest.approx(covering["forecast_kw"].iloc[0], rel=1e-4)
    assert traces["measured"]["y"][at] == pytest.approx(covering["actual_kw"].iloc[0], rel=1e-4)


def test_of_99_quantiles_two_bands_are_drawn():
    assert band_levels([level / 100 for level in range(1, 100)]) == [(0.05, 0.95), (0.25, 0.75)]


def test_a_band_is_not_filled_across_a_gap():
    low = np.array([1, 1, np.nan, 1, 1])
    table = pd.DataFrame({"forecast_kw": low + 1, "q0.1": low, "q0.9": low + 2}, pd.date_range("2024", periods=5))
    band, _ = forecast_traces(table, (0.1, 0.9))
    np.testing.assert_array_equal(band["y"], [1, 1, 3, 3, np.nan] * 2)


def test_a_single_quantile_is_a_line_and_has_no_band_to_calibrate(folder):
    results = Results(folder)
    task = results.manifest.task.model_copy(update={"quantiles": (0.75,)})
    results.manifest = results.manifest.model_copy(update={"task": task})
    names = [trace["name"] for trace in forecasts(results).blocks[0].figure["data"]]
    assert names == ["75% quantile", "forecast", "measured"]
    assert len(calibration(results).blocks) == 1


def test_skipped_and_unscored_plants_are_listed_with_the_reason(folder):
    folder.keep(folder.record().model_copy(update={"skipped": {"barn": "barn.csv is empty."}}))
    scores = folder.scores()
    folder.keep_scores(type(scores)(*(table[table["plant"] == "north"] for table in scores)))
    reasons = dict(of_kind(TableBlock, quality(Results(folder)))[0].rows)
    assert reasons == {
        "barn": "Skipped. barn.csv is empty.",
        "south": "It has no valid daylight measurement in the test period.",
    }


def test_one_trial_is_too_few_to_tell_which_settings_mattered(folder):
    results = Results(folder)
    (folder.root / "trials.csv").write_bytes(results.trials().head(1).to_csv(index=False).encode())
    section = search(results)
    assert [chart.title for chart in of_kind(Chart, section)] == ["Progress"]
    assert "too few trials" in of_kind(Note, section)[-1].text


def random_trials():
    random = np.random.default_rng(0)
    columns = {f"settings.{name}": random.random(40) for name in ("rate", "decay")}
    return pd.DataFrame(columns | {"settings.scope": ["plant", "fleet"] * 20, "probe_score": random.random(40)})


def test_the_setting_that_drives_the_loss_matters_most():
    trials = random_trials()
    trials["probe_score"] += 40 * (trials["settings.rate"] - 0.5) ** 2
    assert importance(trials)["rate"] > 80
    trials["probe_score"] += 20 * (trials["settings.scope"] == "fleet")
    assert importance(trials).index[0] == "scope"


def test_no_setting_is_ranked_where_the_losses_are_noise():
    assert importance(random_trials()) is None


def test_a_search_with_many_trials_charts_its_settings(folder):
    results, trials = Results(folder), random_trials()
    trials["probe_score"] = trials["settings.decay"]
    trials = results.trials().head(1).drop(columns=trials.columns, errors="ignore").merge(trials, how="cross")
    trials = trials.assign(status=["failed"] + ["completed"] * 39, error=["out of memory"] + [""] * 39)
    (folder.root / "trials.csv").write_bytes(trials.to_csv(index=False).encode())
    section = search(results)
    assert of_kind(Chart, section)[-1].figure["data"][0]["y"][0] == "decay"
    assert section.blocks[-1].summary == "1 failed trial"


def test_a_member_that_cannot_be_explained_does_not_cost_the_report(folder):
    results = Results(folder)
    for digest in results.manifest.members["icial"].fleet.files.values():
        (folder.bundle / "files" / digest).write_bytes(b"damaged")
    section = explanations(results, results.timeline("north"))
    assert [note.text.split(":")[0] for note in of_kind(Note, section) if note.warning] == [
        "icial could not be explained"
    ]
    assert of_kind(Chart, section)[0].title.startswith("lightgbm")


def test_an_ar1_series_with_nights_has_a_geometric_acf_and_one_partial_lag():
    series = pd.Series(lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=48_000)))
    table = correlations(series.where(series.index % 24 < 8), lags=10)
    assert list(table.index) == list(range(1, 8))
    np.testing.assert_allclose(table["acf"], 0.8**table.index, atol=0.05)
    np.testing.assert_allclose(table["pacf"], [0.8, 0, 0, 0, 0, 0, 0], atol=0.05)


def test_a_constant_series_has_no_correlations():
    assert correlations(pd.Series(np.zeros(100)), lags=3).empty


def test_years_between_the_plants_test_periods_take_no_room_in_the_chart_by_day(folder):
    results = Results(folder)
    daily = results.scores.daily
    daily.loc[daily["plant"] == "south", "day"] += pd.Timedelta(days=1000)
    router = next(chart for chart in breakdown(results).blocks if chart.title == "By day").figure["data"][0]
    assert len(router["x"]) == daily["day"].nunique() + 1
    assert np.isnan(router["y"]).sum() == 1


def test_every_input_has_plain_words_of_its_own():
    weather = ["ghi", "ghi_icon", "ghi_gfs", "temp_air", "pressure", "relative_humidity", "wind_speed", "cloud_cover"]
    layout = Layout.of(INTRADAY, [make_site()], ["ghi", "temp_air", "wind_speed"], weather, ["icon", "gfs"])
    names = row_names(layout.model_copy(update={"neighbours": True}))
    words = [describe_input(name) for name in names]
    assert [text for text in words if "_" in text or "." in text] == []
    assert len(set(words)) == len(names)
    bars = Explanation(title="", kind="bars", axis="feature", labels=("forecast.sky_after",), series={"size": (1,)})
    assert explanation_chart("trees", bars).figure["data"][0]["y"] == ["Forecast clearness, an hour after"]


def test_amounts_have_no_exponent():
    cells = map(TableColumn("kwh", "kWh", AMOUNT).cell, (70512.3, 1220.0, 12.3456, 0.00001234, 0.0, -2e9))
    assert list(cells) == ["70,512", "1,220", "12.35", "0.000012", "0", "-2,000,000,000"]
