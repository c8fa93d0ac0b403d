"""Settings that have beaten a family's defaults on several of the benchmark suite's tasks. They are tried early."""

from collections.abc import Sequence
from itertools import zip_longest

from pydantic import JsonValue

from pvray.models.member import Recipe

Candidate = dict[str, JsonValue]

_SEASONAL: Candidate = {"half_life_days": None, "azimuth": True}
"""With a year or more of history, the same season of the last year tells more than the last months do."""

PORTFOLIO: dict[str, tuple[Candidate, ...]] = {
    "lightgbm": (_SEASONAL | {"rounds": 500, "leaf_rows": 30, "feature_share": 0.4},),
    "catboost": (_SEASONAL | {"rounds": 500},),
    "mlp": (_SEASONAL | {"epochs": 15, "max_updates": 2000, "dropout": 0.1}, _SEASONAL),
    "nbeats": ({"epochs": 30, "max_updates": 2000},),
    "lstm": ({"epochs": 30, "max_updates": 2000},),
}

INPUTS: tuple[tuple[str, str, JsonValue], ...] = (
    ("lightgbm", "weather", "irradiance"),
    ("lightgbm", "span_days", 120),
    ("nbeats", "lookback", 96),
)
"""A family, a setting and its value: other inputs than the defaults', which a preset's search tries one at a time."""


def portfolio(families: Sequence[str]) -> list[Recipe]:
    """List every family's first entry, then every second one, and so on."""
    each = ([Recipe(family=name, settings=entry) for entry in PORTFOLIO.get(name, ())] for name in families)
    return [recipe for turn in zip_longest(*each) for recipe in turn if recipe]
