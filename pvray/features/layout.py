"""The shape of a run's windows, which all its plants share."""

from collections.abc import Sequence

from pvray.errors import UserError
from pvray.experiment.task import Task
from pvray.features.schedule import DAY, most_steps
from pvray.site import Site
from pvray.values import Value, format_duration

MAX_LOOKBACK = 288
"""The most past steps that a model may ask for."""

CONTEXT_SECONDS = 21 * DAY
"""The most history that a pretrained model reads. Only a task whose `history` asks for it is given so much."""

MARGIN_SECONDS = 3 * 3600
"""How far past its last target a forecast reads the weather."""

STALE_SECONDS = 6 * 3600
"""Where the newest measurements are missing, a forecast starts from the last one that is at most this much older."""

FEATURE_SET = 3

SURROUNDINGS = {
    "within_3km": "of_best_15min",
    "within_20km": "of_best_15min",
    "within_80km": "of_best_15min",
    "north": "of_best_15min",
    "east": "of_best_15min",
    "south": "of_best_15min",
    "west": "of_best_15min",
    "last_hour": "of_best_1h",
    "last_3h": "of_best_3h",
    "trend_20km": None,
    "trend_80km": None,
    "swing": None,
    "spread": None,
}
"""The features of the neighbours, each with the plant's own recent feature that stands in when all are silent."""


def history_steps(step_seconds: int) -> int:
    """Return how many steps of history a forecast can depend on: a week before yesterday, or the lookback."""
    return max(8 * DAY // step_seconds + 1, MAX_LOOKBACK)


def margin_steps(step_seconds: int) -> int:
    return MARGIN_SECONDS // step_seconds


class Layout(Value):
    step_seconds: int
    steps: int
    """Targets per window. Shorter windows are padded."""
    observed: tuple[str, ...]
    forecast: tuple[str, ...]
    recent_power: bool = True
    weatherless: tuple[str, ...] = ()
    """The plants that never have the forecast that the others rely on. Models learn to do without it for them."""
    feature_set: int
    """Models read features by position, so a bundle keeps getting the set that it was trained on."""
    averages_sources: bool
    """Whether several forecasts of one weather variable are averaged. If not, the first that has a value counts."""
    allows_for_snow: bool
    neighbours: bool
    """Whether other plants' measurements are inputs."""
    sources: tuple[str, ...] = ()
    """Where `ghi` is the mean of several sources, their names. Each has a column `ghi_NAME` in `forecast`."""
    power_forecasts: tuple[str, ...] = ()
    """The names of other forecasters. Each has a column `power_forecast_NAME` in `forecast`."""

    @classmethod
    def of(
        cls,
        task: Task,
        sites: Sequence[Site],
        observed: Sequence[str],
        forecast: Sequence[str],
        sources: Sequence[str] = (),
    ) -> "Layout":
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
            feature_set=FEATURE_SET,
            averages_sources=True,
            allows_for_snow=True,
            neighbours=False,
            sources=tuple(sorted(set(sources))),
            power_forecasts=tuple(sorted({name for site in sites for name in site.power_forecasts})),
        )

    def without_neighbours(self) -> "Layout":
        return self.model_copy(update={"neighbours": False})

    @property
    def steps_per_day(self) -> int:
        return DAY // self.step_seconds
