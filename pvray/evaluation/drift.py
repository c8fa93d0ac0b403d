"""When a plant's errors have grown too far above the usual ones to be a spell of weather."""

DRIFT_DAYS = 7

_FACTOR, _POINTS, _FEWEST_DAYS = 1.5, 2.0, 5


def drift_warning(nmae: float, usual: float | None, days: int, which: str = "live nMAE") -> str | None:
    """`nmae` is the router's over the last week, of which `days` were scored. Both errors are in %."""
    if usual is None or days < _FEWEST_DAYS or not nmae > max(_FACTOR * usual, usual + _POINTS):
        return None
    return (
        f"Drift: the {which} of the last {DRIFT_DAYS} days is {nmae:.1f}%, against {usual:.1f}% when the "
        "run was made. Check the plant and its weather feed, or train again."
    )
