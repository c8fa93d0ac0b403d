from collections import Counter

import numpy as np
import pytest

from pvray.evaluation.trials import Trial, best_trials
from pvray.experiment.learning import Search
from pvray.models.member import Recipe
from pvray.models.registry import get_family
from pvray.search.outcome import shortfalls
from pvray.search.portfolio import PORTFOLIO
from pvray.search.searcher import FamilyHalving, StudySearcher
from pvray.search.study import Study, Teamwork

FAMILIES = ("lightgbm", "extra-trees")


def drive(
    searcher, count, fails=lambda config: False, loss=lambda config: abs(config["settings"]["feature_share"] - 0.4)
):
    """Play Tune's part."""
    configs = []
    while len(configs) < count and (config := searcher.suggest(trial_id := f"id{len(configs)}")) != searcher.FINISHED:
        report = Trial(
            number=0, recipe=Recipe(family=config["family"]), losses=(loss(config),), status="completed", seconds=1
        )
        result = None if fails(config) else {"report": report.model_dump_json()}
        searcher.on_trial_complete(trial_id, result, error=fails(config))
        configs.append({key: config[key] for key in ("name", "family", "settings")})
    return configs


def rising():
    """Each trial is worse than the one before."""
    return lambda config: 1 + config["number"]


@pytest.mark.parametrize("method", ["asha", "bayes", "tpe", "pso"])
def test_a_restored_searcher_goes_on_as_if_never_stopped(method, tmp_path):
    def fresh():
        return StudySearcher(Study(Search(families=("lightgbm",), method=method, trials=12)))

    whole, stopped, restored = fresh(), fresh(), fresh()
    first_half = drive(stopped, 8)
    stopped.save(str(tmp_path / "state"))
    restored.restore(str(tmp_path / "state"))
    assert first_half + drive(restored, 99) == drive(whole, 99)


def test_each_family_starts_from_its_defaults_and_the_helpful_one_gets_more():
    class OneHelps(Teamwork):
        def weights(self, team):
            return {"extra-trees": 1.0}

    study = Study(Search(families=FAMILIES, trials=22), teamwork=OneHelps())
    configs = drive(StudySearcher(study), 99)
    assert [config["settings"]["feature_share"] for config in configs[:2]] == [0.25, 0.35]
    assert Counter(config["family"] for config in configs) == {"extra-trees": 18, "lightgbm": 4}


def test_a_family_that_keeps_failing_is_given_up():
    study = Study(Search(families=FAMILIES, trials=12))
    configs = drive(StudySearcher(study), 99, fails=lambda config: config["family"] == "lightgbm")
    assert Counter(config["family"] for config in configs) == {"extra-trees": 10, "lightgbm": 2}
    assert list(best_trials(study.trials.values())) == ["extra-trees"]


def test_earlier_winners_go_first_and_fixed_settings_hold_throughout():
    search = Search(families=("lightgbm",), trials=5, settings={"lightgbm": {"leaves": 9}})
    winner = Recipe(family="lightgbm", settings={"rounds": 123, "leaves": 50})
    configs = drive(StudySearcher(Study(search, first=[winner])), 99)
    assert configs[0]["settings"]["rounds"] == 123
    assert {config["settings"]["leaves"] for config in configs} == {9}


def test_a_spent_budget_starts_nothing_until_it_is_raised():
    spent = [Trial(number=0, recipe=Recipe(family="lightgbm"), status="completed", losses=(1,), ended_at=61)]
    assert Study(Search(families=FAMILIES, budget="1min"), spent).begin() is None
    assert Study(Search(families=FAMILIES, budget="2min"), spent).begin().number == 1


def test_halving_compares_a_trial_with_its_own_family_also_after_a_restart():
    study = Study(Search(families=FAMILIES, trials=9), rungs=3)
    study.update(study.begin().number, status="completed", losses=(1.0, 1.0, 1.0))
    halving = FamilyHalving(study)

    def goes_on(family, loss, origin="random"):
        return halving.lets_climb(Trial(number=1, recipe=Recipe(family=family), origin=origin), 1, loss)

    assert [goes_on("lightgbm", 2), goes_on("extra-trees", 2), goes_on("lightgbm", 0.5)] == [False, True, True]
    assert goes_on("lightgbm", 3, "portfolio")


def scored(number, *folds, family="lightgbm", **settings):
    """A completed trial, from each fold's losses by block."""
    recipe = Recipe(family=family, settings=get_family(family).spelled_out(settings))
    losses = (5.0, *(np.mean(folds[: at + 1]) for at in range(len(folds))))
    return Trial(number=number, recipe=recipe, status="completed", losses=losses, block_losses=folds)


def test_a_lower_loss_displaces_the_defaults_only_if_it_is_steady():
    defaults, lucky, steady = (
        scored(0, [5, 5] * 4),
        scored(1, [1, 8] * 4, leaves=8),
        scored(2, [4.8, 4.9] * 4, leaves=9),
    )
    assert best_trials([defaults, lucky])["lightgbm"] == defaults
    assert best_trials([defaults, lucky, steady])["lightgbm"] == steady


def test_a_larger_preset_scores_the_old_winner_on_the_added_folds_and_depth_alone_wins_nothing():
    old = [scored(0, [6] * 8), scored(1, [4] * 8, leaves=9)]
    assert Study(Search(families=("lightgbm",), trials=9), old, rungs=3).next_trial().recipe == old[1].recipe
    deep, again = scored(2, [9] * 8, [9] * 8, leaves=8), scored(3, [4] * 8, [4] * 8, leaves=9)
    assert best_trials([*old, deep])["lightgbm"] == old[1]
    assert best_trials([*old, deep, again])["lightgbm"] == again


def test_the_portfolio_follows_the_defaults_and_draws_stay_near_the_winner():
    study = Study(Search(families=("lightgbm",), trials=12))
    defaults, *others = [config["settings"] for config in drive(StudySearcher(study), 99, loss=rising())]
    entries = PORTFOLIO["lightgbm"]
    assert others[: len(entries)] == [defaults | entry for entry in entries]
    assert all(0 < sum(drawn[key] != defaults[key] for key in defaults) <= 3 for drawn in others[len(entries) :])


@pytest.mark.parametrize(("early_stopping", "count"), [(True, 1 + len(PORTFOLIO["lightgbm"]) + 6), (False, 30)])
def test_a_search_by_time_ends_when_its_trials_stop_winning(early_stopping, count):
    study = Study(Search(families=("lightgbm",), budget="1h", early_stopping=early_stopping))
    assert len(drive(StudySearcher(study), 30, loss=rising())) == count


@pytest.mark.parametrize("family", PORTFOLIO)
def test_the_portfolio_holds_valid_settings(family):
    assert all(
        get_family(family).spelled_out(entry) != get_family(family).spelled_out({}) for entry in PORTFOLIO[family]
    )


def test_as_good_at_half_the_time_per_forecast_displaces_the_defaults():
    def winner(loss, ms):
        defaults = scored(0, [5] * 8).model_copy(update={"forecast_ms": 8})
        challenger = scored(1, [loss] * 8, leaves=8).model_copy(update={"forecast_ms": ms})
        return best_trials([defaults, challenger])["lightgbm"].number

    assert [winner(5.01, 4), winner(5.01, 6), winner(5.1, 1)] == [1, 0, 0]


def test_settings_that_do_not_move_the_loss_get_no_more_trials():
    study = Study(Search(families=("lightgbm",), trials=60))
    configs = drive(StudySearcher(study), 99, loss=lambda config: 1 + config["settings"]["learning_rate"])
    late = [config["settings"] for config in configs[-15:]]
    assert len({settings["learning_rate"] for settings in late}) > 10
    assert len({settings["leaves"] for settings in late}) == 1


def test_the_physical_model_gets_one_trial():
    configs = drive(StudySearcher(Study(Search(families=("physical", "lightgbm"), trials=9))), 99, loss=lambda _: 1)
    assert Counter(config["family"] for config in configs) == {"physical": 1, "lightgbm": 8}


@pytest.mark.parametrize("method", ["bayes", "tpe", "pso"])
def test_a_method_steers_even_a_short_search_or_says_that_it_could_not(method):
    def run(trials):
        drive(StudySearcher(study := Study(Search(families=("extra-trees",), method=method, trials=trials))), 99)
        return [trial.origin for trial in study.eligible()], " ".join(shortfalls(study))

    assert run(6) == (["defaults", "random", "random", "random", method, method], "")
    assert f"{method} proposed no trial for extra-trees" in run(4)[1]
