"""The members that join the search's winners because of what the data holds."""

from collections.abc import Iterator

from pvray.errors import UserError
from pvray.evaluation.scores import HINDSIGHT, ROUTER
from pvray.features.layout import Layout
from pvray.models.member import Recipe
from pvray.models.registry import POWER_FORECAST, family_names, get_family

_POWER_PREFIX = "power_forecast_"


def power_forecast_members(layout: Layout) -> Iterator[Recipe]:
    for column in (name for name in layout.forecast if name.startswith(_POWER_PREFIX)):
        name = column.removeprefix(_POWER_PREFIX)
        if name in (*family_names(), HINDSIGHT) or name.partition("-")[0] == ROUTER:
            raise UserError(f"power_forecasts.{name}: the leaderboard has a row of that name. Choose another name.")
        settings = get_family(POWER_FORECAST).spelled_out({"forecast_column": column})
        yield Recipe(family=POWER_FORECAST, settings=settings, label=name)
