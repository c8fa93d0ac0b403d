"""The default search, with made-up results in place of fits."""

from collections import Counter

import pytest

from pvray.evaluation.trials import trial_table
from pvray.experiment.learning import Search
from pvray.models.registry import BASELINES, family_names, get_family
from pvray.search.outcome import findings, shortfalls
from pvray.search.presets import PRESETS
from pvray.search.searcher import FamilyHalving, StudySearcher
from pvray.search.study import Study, Teamwork

CORE = list(PRESETS["balanced"].families)
GAINS = {"tft": 9, "icial": 3, "dlinear": 2, "svr": 1, "tcn": 0.5, "lstm": 0.4}
SECONDS = {"tft": 100}


class Known(Teamwork):
    def gains(self, team, tryouts):
        return {trial.number: GAINS.get(trial.recipe.family, -1) for trial in tryouts}


def study_of(finished=(), **search):
    return Study(Search(**search), finished, teamwork=Known(), rungs=3)


def play(study, sittings=999):
    """The more a family would gain, the worse is its own loss."""
    halving = FamilyHalving(study)
    for _ in range(sittings):
        if (trial := study.begin()) is None:
            break
        family = trial.recipe.family
        while trial.status == "running":
            losses = (*trial.losses, 5 + GAINS.get(family, 0) + trial.number / 10)
            goes_on = halving.lets_climb(trial, len(losses), losses[-1])
            status = "completed" if len(losses) == study.rungs else "running" if goes_on else "stopped"
            seconds = SECONDS.get(family, 1) * (len(losses) - 0.9)
            trial = study.update(trial.number, losses=losses, status=status, cpu_seconds=seconds)
    study.close()
    return study


@pytest.fixture(scope="module")
def finished():
    return play(study_of(trials=40))


def test_every_installed_family_is_probed_and_those_that_add_most_join(finished):
    installed = {name for name in family_names() if name not in BASELINES and not get_family(name).extra}
    assert {trial.recipe.family for trial in finished.eligible()} == installed
    rungs = {trial.recipe.family: len(trial.losses) for trial in finished.tryouts()}
    # tft would gain most, but takes longer to fit than all the others together.
    assert {name: count for name, count in rungs.items() if count > 1} == {"icial": 3, "dlinear": 3, "svr": 2, "tcn": 2}
    assert finished.members == [*CORE, "icial", "dlinear"]
    assert set(trial_table(finished.eligible()).query("winner")["family"]) == set(finished.members)
    assert "icial (3.0%), dlinear (2.0%)" in next(findings(finished))


def test_other_inputs_are_tried_and_only_members_get_further_trials(finished):
    inputs = [trial.recipe.settings for trial in finished.eligible() if trial.origin == "inputs"]
    assert (inputs[0]["weather"], inputs[1]["span_days"], inputs[2]["lookback"]) == ("irradiance", 120, 96)
    counts = Counter(trial.recipe.family for trial in finished.eligible())
    assert {name for name, count in counts.items() if count > 1} <= set(finished.members)


def test_a_search_that_is_cut_short_says_so_and_goes_on_where_it_was(finished):
    probes = len(CORE) + len(finished.candidates)
    assert "Not probed: " in next(shortfalls(play(study_of(trials=40), probes - 1)))
    halted = play(study_of(trials=40), probes + 1)
    assert halted.members == CORE
    assert "not tried to the end: svr, icial, tcn, dlinear." in next(shortfalls(halted))
    assert play(study_of(halted.eligible(), trials=40)).members == finished.members


def test_a_round_waits_for_its_last_probe(finished):
    probes = len(CORE) + len(finished.candidates)
    searcher = StudySearcher(study := play(study_of(trials=probes), probes - 1))
    assert searcher.suggest("last")["origin"] == "tryout"
    assert searcher.suggest("next") is None
    study.update(probes - 1, losses=(5,), status="stopped")
    assert searcher.suggest("next")["family"] == "svr"


def test_named_families_get_no_company_and_one_that_was_out_starts_anew(finished):
    study = study_of(finished.eligible(), families=("tft",), trials=41)
    assert (study.candidates, study.members, study.next_trial().origin) == ([], ["tft"], "defaults")
