"""The site of a plant that a run has not seen."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from pvray.bundle.manifest import Manifest
from pvray.errors import UserError
from pvray.experiment.plants import Plant, dated, mounting_of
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
    mounting = mounting_of(plant, timezone)
    fields = first.model_dump(include=_GRID) | usual_orientation(plant.latitude) | mounting.angles
    fields |= plant.model_dump(include={"id", "latitude", "longitude"})
    fields |= {
        "timezone": timezone,
        "arrays": mounting.arrays,
        "dated_arrays": mounting.dated,
        "capacity_kw": capacity_kw,
        "capacities": capacities if len(capacities) > 1 else (),
        "limit_kw": capacity_kw,
        "limits": dated(plant.limit_kw, timezone),
        "effective_kw": capacity_kw * usual_share(each.site for each in manifest.plants.values()),
        "rules": NEW_PLANT_RULES if manifest.sizes_new_plants else NO_HISTORY_RULES,
    }
    return Site.model_validate(fields)
