"""One budget over all families: which family goes next, and with which settings."""

import time
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pvray.evaluation.trials import Trial, TrialOrigin, best_trials
from pvray.experiment.learning import Search
from pvray.models.member import Recipe
from pvray.models.registry import get_family
from pvray.search import tryouts
from pvray.search.idle import idle_in
from pvray.search.optimisers import OPTIMISERS, Attempt, can_steer
from pvray.search.portfolio import INPUTS, portfolio
from pvray.search.presets import PRESETS, searched_families, time_budget, tryout_families
from pvray.search.space import Space

_EXPLORATION = 0.3  # the share of the budget that is spread evenly, whatever the families have shown
_HANDOVER_SECONDS = 3.0  # charged to each trial, so that a family of instant fits does not flood the search
_GIVE_UP_AFTER = 2
_REDRAWS = 20


class Teamwork:
    """What trials are worth together. This one has no forecasts to tell by."""

    def weights(self, team: Sequence[Trial]) -> Mapping[str, float]:
        """Return each family's weight in a blend of the team."""
        return {}

    def gains(self, team: Sequence[Trial], tryouts: Sequence[Trial]) -> Mapping[int, float]:
        """Return by trial number how many % each tryout improves the team. All are at one rung."""
        return {}


class Proposal(NamedTuple):
    recipe: Recipe
    origin: TrialOrigin


class Study:
    """Its whole state is `trials`, so a search resumes, or is extended, by passing the finished ones back in."""

    def __init__(
        self,
        search: Search,
        finished: Iterable[Trial] = (),
        first: Iterable[Recipe] = (),
        fixed: Mapping[str, Any] | None = None,
        teamwork: Teamwork | None = None,
        rungs: int = 1,
        idle: Collection[str] = (),
    ) -> None:
        """`first` are tried before the defaults, and a trial has `rungs`.

        `fixed` holds settings for all families, and `idle` names those that are not worth a trial.
        """
        self.search, self._teamwork = search, teamwork or Teamwork()
        self.families = searched_families(search)
        """Those that are fitted whatever the search finds."""
        self.candidates = tryout_families(search)
        """Those that are fitted only if they earn a place."""
        names = (*self.families, *self.candidates)
        self._fixed = {name: {**(fixed or {}), **search.settings.get(name, {})} for name in names}
        self._spaces = {name: Space.of(get_family(name).settings, self._fixed[name]).without(idle) for name in names}
        self.trials = {trial.number: trial for trial in finished}
        self._numbered = max(self.trials, default=-1)
        self._foreign = {number for number, trial in self.trials.items() if not self._allows(trial)}
        self.rungs = max([rungs, *(len(trial.losses) for trial in self.eligible())])
        """Never fewer than an earlier trial has climbed, which no later one could displace otherwise."""
        holders = [_complete(trial.recipe) for trial in best_trials(self.eligible()).values()]
        earlier = [*holders, *(self._recipe(each.family, each.settings) for each in first if each.family in names)]
        self.starts = [
            *(Proposal(recipe, "earlier") for recipe in earlier if recipe.family in self.families),
            *(Proposal(self._recipe(name, {}), "defaults") for name in self.families),
        ]
        """What is tried first. The winners so far lead, in case they lack some of the rungs."""
        self._entrants = {name: self._recipe(name, {}) for name in self.candidates}
        self._entrants |= {recipe.family: recipe for recipe in earlier if recipe.family in self.candidates}
        self._spent_before = max((trial.ended_at for trial in self.trials.values()), default=0.0)
        self.start_clock()
        budget = time_budget(search)
        self.budget = budget.total_seconds() if budget else np.inf

    def __getstate__(self) -> dict[str, Any]:
        """Tune stores its searcher. The teamwork would bring all the validation's arrays along."""
        return vars(self) | {"_teamwork": Teamwork()}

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

    @property
    def seconds_left(self) -> float | None:
        """For a number of trials it is an estimate, and None until one has ended."""
        done = self.done
        return self.spent * (1 - done) / done if done else None

    @property
    def patience(self) -> int:
        return PRESETS[self.search.preset].patience

    @property
    def members(self) -> list[str]:
        """The families that are to be fitted, as the search stands."""
        return [*self.families, *(trial.recipe.family for trial in self.tryouts() if trial.is_admitted)]

    def eligible(self) -> list[Trial]:
        """List the trials that fit the present families and fixed settings, in order."""
        return [trial for number, trial in sorted(self.trials.items()) if number not in self._foreign]

    def tryouts(self) -> list[Trial]:
        return [each for each in self.eligible() if each.origin == "tryout" and each.recipe.family in self.candidates]

    def next_trial(self) -> Trial | None:
        """Return a new trial, or a tryout that goes on. None if the budget is spent or nothing is left to try."""
        if self.spent >= self.budget:
            return None
        has_room = len(self.trials) < (self.search.trials or np.inf)
        trials = self.eligible()
        tried = [_complete(t.recipe) for t in trials if t.number > self._numbered or not self._cut_short(t)]
        entered = {trial.recipe.family for trial in self.tryouts()}
        entries = [Proposal(recipe, "tryout") for name, recipe in self._entrants.items() if name not in entered]
        proposal = next(iter([start for start in self.starts if start.recipe not in tried] + entries), None)
        if not (proposal and has_room) and (tryout := self._next_tryout()):
            return tryout.model_copy(update={"status": "running", "team_gain": None})
        if not has_room:
            return None
        proposal = proposal or next((each for each in self._listed() if each.recipe not in tried), None)
        if proposal := proposal or self._propose(trials, tried):
            return Trial(number=max(self.trials, default=-1) + 1, recipe=proposal.recipe, origin=proposal.origin)
        return None

    def begin(self) -> Trial | None:
        if trial := self.next_trial():
            self.trials[trial.number] = trial
        return trial

    def update(self, number: int, **changes: Any) -> Trial:
        self.trials[number] = self.trials[number].model_copy(update=changes | {"ended_at": self.spent})
        return self.trials[number]

    def may_go_on(self) -> bool:
        """Tell whether a tryout may have a rung to climb once the running trials have ended."""
        undecided = any(trial.status == "running" or tryouts.awaits_verdict(trial) for trial in self.tryouts())
        running = any(trial.status == "running" for trial in self.trials.values())
        return undecided and running and self.spent < self.budget

    def close(self) -> None:
        """Judge the tryouts that have climbed every rung, though the budget may have cut their round short."""
        self._judge(
            [trial for trial in self.tryouts() if tryouts.awaits_verdict(trial) and trial.status == "completed"]
        )

    def settled(self, family: str) -> bool:
        """Tell whether more time for the family is unlikely to pay. A number of trials is always used up."""
        if self.search.trials or not self.search.early_stopping:
            return False
        own = [trial for trial in self.eligible() if trial.recipe.family == family]
        if (winner := best_trials(own).get(family)) is None:
            return False
        later = [trial for trial in own if trial.number > winner.number and not trial.is_vouched_for]
        return sum(trial.status in ("completed", "stopped") for trial in later) >= self.patience

    def has_settings(self, family: str) -> bool:
        return bool(self._spaces[family])

    def _next_tryout(self) -> Trial | None:
        """A round is judged once all of it has ended, and the first trials of the team too."""
        deciding = [trial for trial in self.eligible() if trial.origin in ("earlier", "defaults", "tryout")]
        is_over = not any(tryouts.is_due(trial, self.rungs) for trial in self.tryouts())
        if is_over and all(trial.status != "running" for trial in deciding):
            self._judge([trial for trial in self.tryouts() if tryouts.awaits_verdict(trial)])
        return next((trial for trial in self.tryouts() if tryouts.is_due(trial, self.rungs)), None)

    def _judge(self, waiting: list[Trial]) -> None:
        for rung in sorted({len(trial.losses) for trial in waiting}):
            rivals = [trial for trial in waiting if len(trial.losses) == rung]
            team = self._winners(self.members)
            gains = self._teamwork.gains(team, rivals)
            places = PRESETS[self.search.preset].newcomers - (len(self.members) - len(self.families))
            promoted = tryouts.promoted(rivals, gains, team, places)
            for trial in rivals:
                verdict = {"team_gain": round(gains.get(trial.number, 0.0), 3), "promoted": trial.number in promoted}
                self.trials[trial.number] = trial.model_copy(update=verdict)

    def _winners(self, families: Collection[str]) -> list[Trial]:
        return [trial for family, trial in best_trials(self.eligible()).items() if family in families]

    def _listed(self) -> Iterator[Proposal]:
        """Yield what is tried after the tryouts and before anything is drawn."""
        for name, setting, value in () if self.search.families else INPUTS:
            if name in self.families and setting in self._spaces[name].dimensions:
                yield Proposal(self._recipe(name, {setting: value}), "inputs")
        for recipe in portfolio(self.members):
            yield Proposal(self._recipe(recipe.family, recipe.settings), "portfolio")

    def _cut_short(self, trial: Trial) -> bool:
        """Tell whether a trial of an earlier sitting ran out of time, or had fewer folds to climb."""
        return trial.status == "out_of_time" or (trial.status == "completed" and len(trial.losses) < self.rungs)

    def _propose(self, trials: list[Trial], tried: list[Recipe]) -> Proposal | None:
        """Turn to the family that has had the least of its share. Shares follow the weights in the ensemble."""
        weights, by_time = self._teamwork.weights(self._winners(self.members)), not self.search.trials
        own = {name: [trial for trial in trials if trial.recipe.family == name] for name in self.members}

        def served(name: str) -> float:
            ended = [trial.seconds for trial in own[name] if trial.status != "running"]
            usual = float(np.mean(ended)) + _HANDOVER_SECONDS if ended else self.spent
            used = usual * len(own[name]) if by_time else len(own[name])
            return used / (_EXPLORATION / len(own) + (1 - _EXPLORATION) * weights.get(name, 0.0))

        for name in sorted(own, key=served):
            hopeless = len(own[name]) >= _GIVE_UP_AFTER and all(trial.status == "failed" for trial in own[name])
            if hopeless or not self.has_settings(name) or self.settled(name):
                continue
            if proposal := self._draw(name, own[name], tried):
                return proposal
        return None

    def _draw(self, name: str, own: list[Trial], tried: list[Recipe]) -> Proposal | None:
        """Ask the method for settings. Those that have not moved the loss stay as the winner has them."""
        # A tryout's probe was cheaper than the others, so its loss does not compare.
        attempts = [Attempt(_complete(t.recipe).settings, _probe_loss(t)) for t in own if t.origin != "tryout"]
        winner = best_trials(own).get(name)
        centre = self._recipe(name, winner.recipe.settings if winner else {}).settings
        space = self._spaces[name].without(idle_in(self._spaces[name], attempts))
        if not space and not self.search.trials:
            return None
        seed = zlib.crc32(f"{name} {self.search.seed}".encode())
        for redraw in range(_REDRAWS):
            # A number of trials is used up even so.
            among = space if space and (redraw < _REDRAWS // 2 or not self.search.trials) else self._spaces[name]
            method = self.search.method if can_steer(attempts) and not redraw else "asha"
            recipe = self._recipe(name, centre | OPTIMISERS[method](among.around(centre), attempts, seed + redraw))
            if recipe not in tried:
                return Proposal(recipe, "random" if method == "asha" else method)
        return None

    def _allows(self, trial: Trial) -> bool:
        if (fixed := self._fixed.get(trial.recipe.family)) is None:
            return False
        if trial.origin == "tryout" and trial.recipe.family in self.families and not trial.is_admitted:
            return False  # the family has been named since, and starts anew
        configure, settings = get_family(trial.recipe.family).configure, trial.recipe.settings
        return configure(settings) == configure({**settings, **fixed})

    def _recipe(self, name: str, settings: Mapping[str, Any]) -> Recipe:
        return Recipe(family=name, settings=get_family(name).spelled_out({**settings, **self._fixed[name]}))


def _complete(recipe: Recipe) -> Recipe:
    """Spell out the settings that a family has gained since an earlier release stored the recipe."""
    settings = get_family(recipe.family).configure(recipe.settings).model_dump(mode="json")
    return recipe.model_copy(update={"settings": settings})


def _probe_loss(trial: Trial) -> float | None:
    """Optimisers compare trials at the probe, which all reach: a trial's score then does not depend on its stopping."""
    if trial.status == "failed":
        return np.inf
    return trial.losses[0] if trial.losses else None
