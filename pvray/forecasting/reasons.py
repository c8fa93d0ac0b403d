"""Which members made a forecast and why, in plain words."""

from collections.abc import Sequence

import numpy as np

from pvray.arrays import Bools
from pvray.routing.ensemble import Routed
from pvray.routing.router import RouterPlan
from pvray.routing.situations import SITUATIONS, History, Situation, Weather
from pvray.values import listed

_HOURS_SHOWN = 48


def reason_for(
    plan: RouterPlan, names: Sequence[str], routed: Routed, at: int, daytime: Bools, asked: str | None
) -> str:
    """Explain the window `at`. `names` are the ensemble's members, and `asked` is the one that the request named."""
    if not daytime.any():
        return "It is night throughout, so no member had to run."

    def members_at(steps: Bools) -> list[str]:
        weights = routed.weights[at, steps].sum(axis=0)
        return [names[member] for member in np.argsort(-weights, kind="stable") if weights[member] > 0]

    if members_at(daytime) == [asked]:
        return f"{asked} ran, as the request asked."
    picked, sentences = daytime & routed.by_router[at], []
    if plan.policy != "team" and picked.any():
        sentences.append(f"{listed(members_at(picked))} ran, by the policy {plan.policy}.")
    situations = routed.presence.situation[at]
    for number in np.unique(situations[picked]).tolist() if plan.policy == "team" else ():
        steps = picked & (situations == number)
        state = _state(SITUATIONS[number], float(routed.presence.silent_hours[at, 0]))
        scope = "" if steps.sum() == daytime.sum() else f"For {steps.sum()} of {daytime.sum()} daytime steps, "
        sentence = f"{scope}{state}. {_choice(members_at(steps), len(plan.members))}"
        sentences.append(sentence[0].upper() + sentence[1:])
    if (rest := daytime & ~picked).any():
        where = "the other steps" if picked.any() else "this request"
        sentences.append(f"{listed(members_at(rest))} stood in, since the router had no member for {where}.")
    return " ".join(sentences)


def _state(situation: Situation, silent_hours: float) -> str:
    silence = f"{silent_hours:.0f} hours" if silent_hours < _HOURS_SHOWN else f"{silent_hours / 24:.0f} days"
    findings = {
        "the plant is new to the run": situation.is_new,
        f"the newest valid reading is {silence} old": situation.history == History.OLD,
        "there is no reading of the last week": situation.history == History.NONE,
        "the weather forecast has little but the irradiance": situation.weather == Weather.PARTIAL,
        "there is no weather forecast": situation.weather == Weather.NONE,
    }
    return listed([finding for finding, holds in findings.items() if holds]) or "the request has what the members need"


def _choice(team: Sequence[str], pool: int) -> str:
    if pool == 1:
        return f"{team[0]} ran, as the only member."
    best = "member" if len(team) == 1 else "team"
    return f"Of {pool} members, {listed(team)} ran, as the {best} with the least expected error for its cost then."
