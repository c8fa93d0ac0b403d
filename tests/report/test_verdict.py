import re

import pytest

from pvray.report.results import Results
from pvray.report.sections.leaderboard import leaderboard
from pvray.report.sections.verdict import HeadToHead, better_policy, caveats, judgement, owners_summary, verdict


@pytest.mark.parametrize(
    ("score", "p_value", "ahead_on_days", "phrases"),
    [
        (11, 0.0002, True, ["is ahead of", "10.00% of capacity against 11.00%", "is significant (p < 0.001)"]),
        (11, 0.2, True, ["is ahead of", "not significant (p = 0.200)"]),
        (11, 0.01, False, ["is ahead of", "day by day it tends to be behind"]),
        (9, 0.01, False, ["does not win", "is significant (p = 0.010)"]),
        (9, 0.05, False, ["does not win", "not significant"]),
        (10.001, 0.01, True, ["is level with"]),
    ],
)
def test_the_verdict_claims_no_more_than_the_scores_show(score, p_value, ahead_on_days, phrases):
    sentence = judgement(HeadToHead("trees", 10, score, p_value, ahead_on_days), "nRMSE")
    assert [phrase for phrase in [*phrases, "trees", "daylight"] if phrase not in sentence] == []


def with_score(results, model, nrmse):
    for table in (results.scores.metrics, results.scores.daily):
        table.loc[table["model"] == model, "nrmse"] = nrmse
    return results


def test_losing_to_persistence_is_said_first_and_warned_of(folder):
    results = with_score(Results(folder), "persistence", 0.1)
    assert verdict(results).startswith("The router does not win: it is behind the best single model, persistence,")
    assert any("no better than persistence" in caveat for caveat in caveats(results))


def test_a_model_without_adaptation_meets_the_router_without_it(folder):
    results = Results(folder)
    scores = results.by_plant.mean()
    assert HeadToHead.of(results, "persistence").router_score == scores["router-unadapted"] != scores["router"]
    assert HeadToHead.of(results, "lightgbm").router_score == scores["router"]


def test_a_better_policy_than_the_served_one_is_named(folder):
    results = with_score(Results(folder), "router-mean", 0.1)
    (sentence,) = better_policy(results)
    assert re.search(r"behind the unserved policy router-mean, .* against 0.10%.* is significant", sentence)
    assert "policy" not in verdict(results)


@pytest.mark.parametrize(("p_value", "cell"), [(0.0497, "yes, p = 0.049"), (0.05, "no, p = 0.050")])
def test_the_leaderboard_and_the_verdict_agree_at_the_threshold(folder, p_value, cell):
    results = Results(folder)
    results.board["p_value"] = p_value
    assert cell in leaderboard(results).blocks[0].rows[0]
    sentence = judgement(HeadToHead("trees", 10, 11, p_value, True), "nRMSE")
    assert cell.split(", ")[1] in sentence
    assert ("not significant" in sentence) == cell.startswith("no")


def test_the_summary_tells_an_owner_the_error_and_names_no_model(folder):
    results = Results(folder)
    summary, router = owners_summary(results), results.row("router")
    assert f"misses by {router['nmae']:.1f}% of capacity" in summary
    assert f"{router['skill']:.0f}% less error" in summary
    assert "router" not in summary


def test_a_model_is_compared_only_on_the_plants_that_it_forecast(folder):
    results = Results(folder)
    metrics = results.scores.metrics
    metrics.loc[(metrics["model"] == "lightgbm") & (metrics["plant"] == "south"), "nrmse"] = None
    comparison = HeadToHead.of(results, "lightgbm")
    assert [comparison.router_score, comparison.score] == list(results.by_plant.loc["north", ["router", "lightgbm"]])


def test_perfect_weather_is_the_first_caveat_and_only_where_it_was_used(folder):
    results = Results(folder)
    assert not any("perfect weather" in caveat for caveat in caveats(results))
    plants = results.manifest.plants
    plants["north"] = plants["north"].model_copy(update={"perfect_weather": True})
    assert "perfect weather" in next(caveats(results))


def test_a_band_that_breaks_its_promise_is_warned_of(folder):
    results = Results(folder)
    results.board["picp"] = 71.0
    assert "The 90% band is too narrow: it held 71% of the measurements." in caveats(results)
