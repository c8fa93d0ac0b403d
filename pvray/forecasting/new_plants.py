"""The site of a plant that a run has not seen."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from pvray.bundle.manifest import Manifest
from pvray.errors import UserError
from pvray.experiment.plants import Plant, dated
from pvray.features.new_plant import NEW_PLANT_RULES, usual_share
from pvray.site import NO_HISTORY_RULES, Site, usual_orientation
from pvray.values import describe

_GRID = {"step", "interval_label", "phase_seconds", "latency_seconds", "power_forecasts"}


def new_site(manifest: Manifest, stated: Mapping[str, Any]) -> Site:
    """Make the site of a plant that is not in the manifest, for `forecaster.answer`.

    `stated` has a plant's keys of the experiment file, without `path` and `source`: `id`, `capacity_kw`, `latitude`
    and `longitude`, and if known `tilt`, `azimuth`, `arrays`, `limit_kw` and `timezone`. The plant gets the grid and
    the latency, and by default the zone, of the run's first plant.

    >>> new_site(bundle.manifest, {"id": "barn", "capacity_kw": 30, "latitude": 48.1, "longitude": 11.6})
    """
    try:
        plant = Plant.model_validate({**stated, "path": "-"})
    except ValidationError as error:
        raise UserError(describe(error, Plant)) from None
    if plant.capacity_kw is None or plant.latitude is None:
        raise UserError(f"The run has not seen {plant.id}, so it needs its capacity_kw, latitude and longitude.")

    first = next(iter(manifest.plants.values())).site
    timezone = plant.timezone or first.timezone
    capacities = dated(plant.capacity_kw, timezone)
    capacity_kw = capacities[-1][1]
    assert capacity_kw is not None
    fields = first.model_dump(include=_GRID) | _orientation(plant, plant.latitude)
    fields |= plant.model_dump(include={"id", "latitude", "longitude", "arrays"})
    fields |= {
        "timezone": timezone,
        "capacity_kw": capacity_kw,
        "capacities": capacities if len(capacities) > 1 else (),
        "limit_kw": capacity_kw,
        "limits": dated(plant.limit_kw, timezone),
        "effective_kw": capacity_kw * usual_share(each.site for each in manifest.plants.values()),
        "rules": NEW_PLANT_RULES if manifest.sizes_new_plants else NO_HISTORY_RULES,
    }
    return Site.model_validate(fields)


def _orientation(plant: Plant, latitude: float) -> dict[str, float]:
    if plant.arrays:
        main = max(plant.arrays, key=lambda array: array.share)
        return {"tilt": main.tilt or 0.0, "azimuth": 180.0 if main.azimuth is None else main.azimuth}
    return usual_orientation(latitude) | plant.model_dump(include={"tilt", "azimuth"}, exclude_none=True)
