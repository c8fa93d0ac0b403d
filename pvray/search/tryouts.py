"""Successive halving of the families that are not sure of a place, by what each adds to the team of those that are.

Each has one trial. It stops after every rung, and goes on if it is among the best of its round.
"""

from collections.abc import Mapping, Sequence

from pvray.evaluation.trials import Trial

LEAST_GAIN = 0.2
"""By how many % a family must improve the team to become a member."""

_PROBE_EFFORT, _TRYOUT_EFFORT = 0.3, 0.1
_FIT_TIME_SHARE = 1.0


def probe_effort(trial: Trial) -> float:
    """Return the share of its updates, rounds or trees that the trial spends on its first rung."""
    return _TRYOUT_EFFORT if trial.origin == "tryout" else _PROBE_EFFORT


def is_due(tryout: Trial, rungs: int) -> bool:
    """Tell whether it has a rung to climb."""
    if tryout.status in ("running", "failed"):
        return False
    return tryout.status == "out_of_time" or (
        tryout.promoted and tryout.team_gain is not None and len(tryout.losses) < rungs
    )


def awaits_verdict(tryout: Trial) -> bool:
    return tryout.status in ("stopped", "completed") and tryout.team_gain is None


def promoted(tryouts: Sequence[Trial], gains: Mapping[int, float], team: Sequence[Trial], places: int) -> set[int]:
    """Return the numbers of those that go on, of tryouts at one rung with these `gains`.

    Those that fill the `places` may together take as long to fit as the team, which bounds the time that they add to
    the search and to the training. From the probe, twice as many go on, with twice that time among them.
    """
    is_probe = len(tryouts[0].losses) == 1
    width, longest = (2 if is_probe else 1), _FIT_TIME_SHARE * sum(map(_fit_seconds, team))
    seconds_left = width * longest
    chosen: set[int] = set()
    for tryout in sorted((each for each in tryouts if each.number in gains), key=lambda each: -gains[each.number]):
        # A probe has had a tenth of the training of the team that it is set against, so only its rank counts.
        helps = is_probe or gains[tryout.number] >= LEAST_GAIN
        if helps and len(chosen) < width * places and _fit_seconds(tryout) <= min(longest, seconds_left):
            chosen.add(tryout.number)
            seconds_left -= _fit_seconds(tryout)
    return chosen


def _fit_seconds(trial: Trial) -> float:
    """Estimate the CPU time of one fit at full effort."""
    return trial.cpu_seconds / (probe_effort(trial) + len(trial.losses) - 1)
