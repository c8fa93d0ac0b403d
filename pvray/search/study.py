"""One budget over all families: which family goes next, and with which settings."""

import time
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from pvray.evaluation.trials import Trial, best_trials
from pvray.experiment.learning import Search
from pvray.models.member import Recipe
from pvray.models.registry import get_family
from pvray.search.optimisers import OPTIMISERS, Attempt
from pvray.search.portfolio import portfolio
from pvray.search.presets import PRESETS, searched_families, time_budget
from pvray.search.space import Space

_EXPLORATION = 0.3  # the share of the budget that is spread evenly, whatever the families have shown
_HANDOVER_SECONDS = 3.0  # charged to each trial, so that a family of instant fits does not flood the search
_GIVE_UP_AFTER = 2
_REDRAWS = 20

Merits = Callable[[Sequence[Trial]], Mapping[str, float]]
"""From the trials so far to each family's weight in the ensemble."""


class Study:
    """Its whole state is `trials`, so a search resumes, or is extended, by passing the finished ones back in."""

    def __init__(
        self,
        search: Search,
        finished: Iterable[Trial] = (),
        first: Iterable[Recipe] = (),
        fixed: Mapping[str, Any] | None = None,
        merits: Merits = lambda trials: {},
        rungs: int = 1,
    ) -> None:
        """`first` are tried before the defaults, `fixed` holds settings for all families, and a trial has `rungs`."""
        self.search, self._merits = search, merits
        self.families = searched_families(search)
        self._fixed = {name: {**(fixed or {}), **search.settings.get(name, {})} for name in self.families}
        self._spaces = {name: Space.of(get_family(name).settings, self._fixed[name]) for name in self.families}
        self.trials = {trial.number: trial for trial in finished}
        self.rungs = max([rungs, *(len(trial.losses) for trial in self.eligible())])
        """Never fewer than an earlier trial has climbed, which no later one could displace otherwise."""
        holders = [trial.recipe for trial in best_trials(self.eligible()).values()]
        starts = [*(r for r in first if r.family in self.families), *(Recipe(family=name) for name in self.families)]
        known = [self._recipe(recipe.family, recipe.settings) for recipe in (*starts, *portfolio(self.families))]
        self.starts = [*holders, *known]
        """What is tried before anything is drawn. The winners so far lead, in case they lack some of the rungs."""
        self._numbered = max(self.trials, default=-1)
        self._spent_before = max((trial.ended_at for trial in self.trials.values()), default=0.0)
        self.start_clock()
        budget = time_budget(search)
        self.budget = budget.total_seconds() if budget else np.inf

    def __getstate__(self) -> dict[str, Any]:
        """Tune stores its searcher. `merits` would bring all the validation's arrays along."""
        return vars(self) | {"_merits": lambda trials: {}}

    def start_clock(self) -> None:
        """Count the budget from now on, and not the preparations so far."""
        self._started = time.monotonic()

    @property
    def spent(self) -> float:
        return self._spent_before + time.monotonic() - self._started

    @property
    def done(self) -> float:
        """The share of the budget that is used."""
        ended = sum(trial.status != "running" for trial in self.trials.values())
        return min(max(self.spent / self.budget, ended / (self.search.trials or np.inf)), 1.0)

    def eligible(self) -> list[Trial]:
        """List the trials that fit the present families and fixed settings, in order."""
        return [
            trial
            for _, trial in sorted(self.trials.items())
            if trial.recipe.family in self.families and self._allows(trial.recipe)
        ]

    def next_recipe(self) -> Recipe | None:
        """Return what to try next, or None when the budget is spent or nothing is left to try."""
        if self.spent >= self.budget or len(self.trials) >= (self.search.trials or np.inf):
            return None
        trials = self.eligible()
        tried = [trial.recipe for trial in trials if trial.number > self._numbered or not self._cut_short(trial)]
        return next((recipe for recipe in self.starts if recipe not in tried), None) or self._propose(trials, tried)

    def settled(self, family: str) -> bool:
        """Tell whether more time for the family is unlikely to pay. A number of trials is always used up."""
        if self.search.trials or not self.search.early_stopping:
            return False
        own = [trial for trial in self.eligible() if trial.recipe.family == family]
        winner = best_trials(own).get(family)
        drawn = [trial for trial in own if trial.status in ("completed", "stopped") and trial.recipe not in self.starts]
        return bool(winner) and sum(trial.number > winner.number for trial in drawn if winner) >= self.patience

    @property
    def patience(self) -> int:
        return PRESETS[self.search.preset].patience

    def _cut_short(self, trial: Trial) -> bool:
        """Tell whether a trial of an earlier sitting ran out of time, or had fewer folds to climb."""
        return trial.status == "out_of_time" or (trial.status == "completed" and len(trial.losses) < self.rungs)

    def begin(self) -> Trial | None:
        """Open a trial of the next recipe."""
        if (recipe := self.next_recipe()) is None:
            return None
        trial = Trial(number=max(self.trials, default=-1) + 1, recipe=recipe)
        self.trials[trial.number] = trial
        return trial

    def update(self, number: int, **changes: Any) -> Trial:
        self.trials[number] = self.trials[number].model_copy(update=changes | {"ended_at": self.spent})
        return self.trials[number]

    def _propose(self, trials: list[Trial], tried: list[Recipe]) -> Recipe | None:
        """Turn to the family that has had the least of its share. Shares follow the weights in the ensemble."""
        merits, by_time = self._merits(trials), not self.search.trials
        own = {name: [trial for trial in trials if trial.recipe.family == name] for name in self.families}

        def served(name: str) -> float:
            ended = [trial.seconds for trial in own[name] if trial.status != "running"]
            usual = float(np.mean(ended)) + _HANDOVER_SECONDS if ended else self.spent
            used = usual * len(own[name]) if by_time else len(own[name])
            return used / (_EXPLORATION / len(own) + (1 - _EXPLORATION) * merits.get(name, 0.0))

        for name in sorted(self.families, key=served):
            hopeless = len(own[name]) >= _GIVE_UP_AFTER and all(trial.status == "failed" for trial in own[name])
            if hopeless or not self._spaces[name] or self.settled(name):
                continue
            attempts = [Attempt(trial.recipe.settings, _probe_loss(trial)) for trial in own[name]]
            seed = zlib.crc32(f"{name} {self.search.seed}".encode())
            centre = winner.recipe if (winner := best_trials(own[name]).get(name)) else self._recipe(name, {})
            space = self._spaces[name].around(self._recipe(name, centre.settings).settings)
            for redraw in range(_REDRAWS):
                optimiser = OPTIMISERS["asha" if redraw else self.search.method]
                if (recipe := self._recipe(name, optimiser(space, attempts, seed + redraw))) not in tried:
                    return recipe
        return None

    def _allows(self, recipe: Recipe) -> bool:
        configure = get_family(recipe.family).configure
        return configure(recipe.settings) == configure({**recipe.settings, **self._fixed[recipe.family]})

    def _recipe(self, name: str, settings: Mapping[str, Any]) -> Recipe:
        return Recipe(family=name, settings=get_family(name).spelled_out({**settings, **self._fixed[name]}))


def _probe_loss(trial: Trial) -> float | None:
    """Optimisers compare trials at the probe, which all reach: a trial's score then does not depend on its stopping."""
    if trial.status == "failed":
        return np.inf
    return trial.losses[0] if trial.losses else None
