"""The shape of a run's windows, which all its plants share."""

from collections.abc import Sequence

from pvray.errors import UserError
from pvray.experiment.task import Task
from pvray.features.schedule import DAY, most_steps
from pvray.site import Site
from pvray.values import Value, format_duration

MAX_LOOKBACK = 288
"""The most past steps that a model may ask for."""


def history_steps(step_seconds: int) -> int:
    """Return how many steps of history a forecast can depend on: a week before yesterday, or the lookback."""
    return max(8 * DAY // step_seconds + 1, MAX_LOOKBACK)


def margin_steps(step_seconds: int) -> int:
    """Return how far past its last target a forecast reads the weather."""
    return 3 * 3600 // step_seconds


class Layout(Value):
    step_seconds: int
    steps: int
    """Targets per window. Shorter windows are padded."""
    observed: tuple[str, ...]
    forecast: tuple[str, ...]
    recent_power: bool = True
    weatherless: tuple[str, ...] = ()
    """The plants that never have the forecast that the others rely on. Models learn to do without it for them."""

    @classmethod
    def of(cls, task: Task, sites: Sequence[Site], observed: Sequence[str], forecast: Sequence[str]) -> "Layout":
        for site in sites:
            if site.step != sites[0].step:
                raise UserError(
                    f"{sites[0].id} has steps of {format_duration(sites[0].step)} but {site.id} of "
                    f"{format_duration(site.step)}. Set task.resolution to the coarser one."
                )
        return cls(
            step_seconds=sites[0].step_seconds,
            steps=max(most_steps(task, site) for site in sites),
            observed=tuple(sorted(set(observed))),
            forecast=tuple(sorted(set(forecast))),
            recent_power=task.recent_power,
        )

    @property
    def steps_per_day(self) -> int:
        return DAY // self.step_seconds
