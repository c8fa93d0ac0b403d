"""From a request's body to what the forecaster takes. Every refusal begins with the field at fault."""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from pydantic import PrivateAttr

from pvray.arrays import Ints
from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle
from pvray.errors import UserError
from pvray.features.neighbours.clearness import Clearness
from pvray.features.schedule import plan_issues
from pvray.features.timeline import Readings
from pvray.forecasting.checks import checked_readings, moment
from pvray.forecasting.forecaster import check, site_of
from pvray.forecasting.neighbours import NeighbourReader, neighbour_sites
from pvray.forecasting.new_plants import new_site
from pvray.forecasting.request import Request
from pvray.routing.adaptation import Adaptation
from pvray.serving.messages.schemas import ForecastRequest, NewSite, TimeColumns, WeatherColumns
from pvray.site import Site
from pvray.sources.contract import NOTHING

# Successive requests, and the plants of a fleet, repeat nearly all their stamps.
_seconds = lru_cache(maxsize=1 << 16)(moment)


class ArrayColumns(WeatherColumns):
    """Stands in a request for a table that is arrays already."""

    _readings: Readings = PrivateAttr()

    @classmethod
    def of(cls, readings: Readings) -> "ArrayColumns":
        made = cls(time=[])
        made._readings = readings
        return made

    @property
    def readings(self) -> Readings:
        return self._readings


def forecast_request(body: ForecastRequest, bundle: Bundle) -> Request:
    manifest, now = bundle.manifest, time_of("issued_at", body.issued_at)
    if body.site is None or body.plant in manifest.plants:
        site = site_of(bundle, body.plant)
    else:
        site = _new_site(body.plant, body.site, manifest, now)
    weather = weather_of(body.weather, site, manifest.spec.layout.forecast)
    request = Request(
        site,
        now,
        history_of(body.history, site, manifest.spec.layout.observed),
        weather.as_of(np.minimum(weather.time, now)),
        body.model,
        None if body.quantiles is None else tuple(sorted(set(body.quantiles))),
        body.scenarios,
        body.explain,
        body.recent_errors or {},
        None if (sent := body.adaptation) is None else Adaptation(sent.days, tuple(sent.shifts), sent.stretch),
        neighbours=None if body.neighbours is None else _neighbours(body.neighbours, manifest, site, now),
        trajectories=body.trajectories,
    )
    check(bundle, request)
    return request


def history_of(table: TimeColumns | None, site: Site, observed: Sequence[str]) -> Readings:
    return _readings("history", table, site, ("power_kw", *observed))


def weather_of(table: WeatherColumns | None, site: Site, forecast: Sequence[str]) -> Readings:
    return _readings("weather", table, site, forecast)


def time_of(field: str, text: str) -> int:
    return int(_times(field, [text])[0])


def times_of(texts: list[str]) -> Ints:
    return np.fromiter(map(_seconds, texts), np.int64, len(texts))


def _neighbours(tables: Mapping[str, TimeColumns], manifest: Manifest, site: Site, now: int) -> tuple[Clearness, ...]:
    """A client may send the whole fleet. The plants that are not this one's neighbours are ignored."""
    names = ("power_kw", *manifest.spec.layout.observed)
    histories = {
        other.id: _readings(f"neighbours.{other.id}", tables.get(other.id), other, names)
        for other in neighbour_sites(manifest, site)
    }
    return NeighbourReader.of_histories(manifest, histories).around(site, now)


def _readings(field: str, table: TimeColumns | None, site: Site, names: Sequence[str]) -> Readings:
    if table is None:
        return NOTHING
    if isinstance(table, ArrayColumns):
        return checked_readings(field, table.readings, site, names)
    time, issued_at = _times(f"{field}.time", table.time), None
    if isinstance(table, WeatherColumns) and table.issued_at is not None:
        issued_at = _times(f"{field}.issued_at", table.issued_at)
    columns = {name: np.fromiter(values, float, len(values)) for name, values in (table.model_extra or {}).items()}
    return checked_readings(field, Readings(time, columns, issued_at), site, names)


def _times(field: str, texts: list[str]) -> Ints:
    try:
        return times_of(texts)
    except UserError as error:
        raise UserError(f"{field}: {error}") from None


def _new_site(plant: str, given: NewSite, manifest: Manifest, issued_at: int) -> Site:
    site = new_site(manifest, {"id": plant, **given.model_dump(exclude_none=True)})
    if not 0 < plan_issues(manifest.task, site, np.array([issued_at])).length[0] <= manifest.spec.layout.steps:
        raise UserError(
            f"site.timezone: the clocks change in {site.timezone} on the day to be forecast, which gives it a length "
            "that this run cannot cover. Give a fixed offset, like UTC+1."
        )
    return site
