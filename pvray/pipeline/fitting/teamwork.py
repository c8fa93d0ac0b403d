"""What trials are worth together, from their out-of-fold forecasts."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from math import log2
from typing import NamedTuple

import numpy as np

from pvray.arrays import Bools, Floats
from pvray.evaluation.folds import Fold
from pvray.evaluation.trials import LEVEL, Trial
from pvray.models.packing import unpack
from pvray.pipeline.fitting.probes import probe_file, probed_windows
from pvray.pipeline.fitting.validation import Validation
from pvray.routing.objective import Loss
from pvray.routing.weights import greedy_weights
from pvray.search.study import Teamwork

_LARGEST_TEAM = 4
_REQUEST_MS = 5.0  # what a forecast takes beside its members
_MOST_TARGETS = 40_000


class Player(NamedTuple):
    predictions: Floats
    """[target, value]"""
    forecast_ms: float


def team_gains(team: Sequence[Player], newcomers: Iterable[Player], truth: Floats, loss: Loss) -> list[float]:
    """Return by how many % the best small team with each newcomer beats the best without.

    A team forecasts its members' mean. Its loss counts `LEVEL` more each time that its time per forecast doubles, so a
    newcomer can gain by being different, better or cheaper.
    """

    def priced(players: Sequence[Player]) -> float:
        blend = np.mean([player.predictions for player in players], axis=0)
        milliseconds = _REQUEST_MS + sum(player.forecast_ms for player in players)
        return loss(truth, blend) * (1 + LEVEL) ** log2(milliseconds)

    teams = [some for size in range(_LARGEST_TEAM + 1) for some in combinations(team, size)]
    without = min(priced(some) for some in teams if some)
    with_room = [some for some in teams if len(some) < _LARGEST_TEAM]
    return [100 * (1 - min(priced((*some, new)) for some in with_room) / without) for new in newcomers]


class ValidatedTeamwork(Teamwork):
    """Trials whose forecasts are no longer in the cache count for nothing."""

    def __init__(self, validation: Validation) -> None:
        self._validation = validation
        self._weights: dict[tuple[int, ...], dict[str, float]] = {}

    def weights(self, team: Sequence[Trial]) -> Mapping[str, float]:
        """Those of a greedy ensemble on the newest fold."""
        folds = self._validation.folds[-1:]
        team = self._with_forecasts(team, folds)
        if team and (key := tuple(trial.number for trial in team)) not in self._weights:
            truth, scored = self._targets(folds)
            predictions = np.array([self._predictions(trial, folds)[scored] for trial in team])
            weights = greedy_weights(predictions, truth[scored], self._validation.loss, len(team))
            self._weights[key] = {t.recipe.family: float(weight) for t, weight in zip(team, weights, strict=True)}
        return self._weights[key] if team else {}

    def gains(self, team: Sequence[Trial], tryouts: Sequence[Trial]) -> Mapping[int, float]:
        validation, climbed = self._validation, len(tryouts[0].losses) - 1
        folds = validation.folds[-max(climbed, 1) :]
        truth, scored = self._targets(folds)
        if climbed:
            shared = np.ones(len(truth), bool)
            new = {trial.number: self._predictions(trial, folds) for trial in self._with_forecasts(tryouts, folds)}
        else:
            shared = probed_windows(tryouts[0], validation)[folds[0].validation(validation.windows)]
            files = {trial.number: probe_file(trial, validation) for trial in tryouts}
            new = {number: unpack(file.read_bytes())["predictions"] for number, file in files.items() if file.exists()}
        truth, scored = truth[shared], scored[shared]
        if not (team := self._with_forecasts(team, folds)) or not scored.any():
            return {}
        some = slice(None, None, int(scored.sum()) // _MOST_TARGETS + 1)

        def player(trial: Trial, predictions: Floats) -> Player:
            return Player(np.nan_to_num(predictions[scored][some]), trial.forecast_ms or 0.0)

        players = [player(trial, self._predictions(trial, folds)[shared]) for trial in team]
        newcomers = {trial.number: player(trial, new[trial.number]) for trial in tryouts if trial.number in new}
        gains = team_gains(players, newcomers.values(), truth[scored][some], validation.loss)
        return dict(zip(newcomers, gains, strict=True))

    def _with_forecasts(self, trials: Sequence[Trial], folds: Sequence[Fold]) -> list[Trial]:
        file, deep = self._validation.file, [trial for trial in trials if len(trial.losses) > len(folds)]
        return [trial for trial in deep if all(file(trial.recipe, fold).exists() for fold in folds)]

    def _targets(self, folds: Sequence[Fold]) -> tuple[Floats, Bools]:
        """Return the truth [window, step], and where it is scored."""
        windows = self._validation.windows
        chosen = windows[np.concatenate([np.flatnonzero(fold.validation(windows)) for fold in folds])]
        return chosen.truth(), chosen.scored()

    def _predictions(self, trial: Trial, folds: Sequence[Fold]) -> Floats:
        """[window, step, value]"""
        forecasts = (self._validation.recall(trial.recipe, fold) for fold in folds)
        return np.nan_to_num(np.concatenate([self._validation.loss.predictions(each) for each in forecasts]))
