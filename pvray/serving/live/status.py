"""How a run and its plants are doing. `/v1/status`, the page and `/metrics` all show this."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import numpy as np
import orjson

from pvray.bundle.store import Bundle
from pvray.evaluation.scores import ROUTER
from pvray.features.schedule import DAY
from pvray.forecasting.checks import iso
from pvray.forecasting.forms.profile import Profile, local_day
from pvray.serving.config import ServerSettings
from pvray.serving.messages.status_schemas import Energy, LastRetraining, PartialEnergy, PlantStatus, RunStatus, Trouble
from pvray.serving.service import delays, freshness, profiles
from pvray.serving.service.clock import SteadyClock
from pvray.serving.service.screening import thousandth_of_usual
from pvray.serving.service.service import Service
from pvray.serving.store import deliveries, live_scores, notes
from pvray.serving.store.database import StoreError
from pvray.serving.store.observations import newest
from pvray.serving.store.retention import describe_retention, retention
from pvray.serving.store.source import stored_measurements
from pvray.site import Site
from pvray.sky import is_night, sky
from pvray.sources.provider import attributions

_FROM_WARNINGS = {
    "weather is missing": "weather",
    "The member ": "member",
    "history has no valid power": "measurements",
    "Its data made it fail": "forecast",
}
"""What the last forecast lacked is a problem for as long as that forecast stands."""
_UNDELIVERED_SECONDS = 600
_AHEAD_SECONDS = 300

_DaysEnergy = tuple[Energy, dict[str, PartialEnergy]]


class Monitor:
    def __init__(self, service: Service, settings: ServerSettings) -> None:
        self._service, self._settings = service, settings
        self._energies: dict[str, tuple[object, _DaysEnergy]] = {}

    def status(self, bundle: Bundle, only: str | None) -> tuple[RunStatus, list[PlantStatus]]:
        """While the store is down nothing is known of the plants, and the run's problems say so."""
        service, settings, database = self._service, self._settings, self._service.database
        run: dict[str, Any] = {"run": service.name, "version": bundle.version, "live": settings.live}
        run["attributions"] = [credit._asdict() for credit in attributions(bundle.manifest)]
        problems, plants = {"release": service.release.complaint}, []
        try:
            with database.connection():
                run["retention"] = describe_retention(retention(database))
                problems["store"] = self._unwritten()
                problems["clock"] = self._clock_trouble(bundle)
                problems["outbox"] = self._undelivered() if settings.outbox else ""
                if settings.retrain and (last := notes.RETRAINING.read(database)):
                    run["retraining"] = LastRetraining.model_validate(last.model_dump())
                    problems["retraining"] = last.message if last.result == "failed" else ""
                sites = (plant.site for name, plant in bundle.manifest.plants.items() if only in (None, name))
                plants = [self._plant(bundle, site, service.now()) for site in sites]
                if problems["store"]:  # what it could not take in is not the fault of a logger or a provider
                    plants = [plant.model_copy(update={"problems": []}) for plant in plants]
        except StoreError as error:
            problems["store"] = f"The store is unavailable ({error}). Observations are refused until it is back."
        return RunStatus(**run, problems=_troubles(problems)), plants

    def _unwritten(self) -> str:
        reason = self._service.database.write_failure
        if not reason and not self._service.issued.is_holding:
            return ""
        return (
            f"The store cannot be written ({reason or 'forecasts are waiting for it'}). Check its disk and its rights."
        )

    def _clock_trouble(self, bundle: Bundle) -> str:
        service, now = self._service, self._service.now()
        if isinstance(service.clock, SteadyClock) and (jump := service.clock.jump_seconds):
            return f"The system's clock has jumped by {jump / 3600:+.1f} h. It is followed if that lasts. Check it."
        issued = notes.ISSUED.read_all(service.database) if self._settings.live else {}
        times = [issued.get(plant, 0) - _AHEAD_SECONDS for plant in bundle.manifest.plants]
        times += [(newest(service.database, plant.site) or 0) - DAY for plant in bundle.manifest.plants.values()]
        if max(times) > now:
            return f"The clock says {iso(now)}, but there are forecasts or measurements of a later time. Check it."
        return ""

    def _undelivered(self) -> str:
        database = self._service.database
        oldest = min((times[0] for times in deliveries.waiting(database).values()), default=None)
        if trouble := notes.OUTBOX.read(database):
            return trouble
        if oldest is not None and oldest < self._service.now() - _UNDELIVERED_SECONDS:
            return f"The forecast of {iso(oldest)} has not reached the outbox. The server's log says why."
        return ""

    def _plant(self, bundle: Bundle, site: Site, now: int) -> PlantStatus:
        service, manifest, database, live = self._service, bundle.manifest, self._service.database, self._settings.live
        measured_at, weather_at = newest(database, site), notes.WEATHER_AT.read(database, site.id)
        latest = service.issued.at(site.id)
        issued_at, answer = (latest.issued_at, orjson.loads(latest.json())) if latest else (None, {})
        scores = live_scores.scores(database, manifest, bundle.version, site.id, now)
        delay = delays.seen(database, site.id)

        def problems() -> Iterator[tuple[str, str | None]]:
            if live or measured_at is not None:
                yield "measurements", freshness.stale_measurements(site, measured_at, now)
            yield from (("readings", why) for why in (notes.SET_ASIDE.read(database, site.id) or {}).values())
            if measured_at is not None:
                last_day = stored_measurements(database, site, (measured_at - DAY, measured_at))
                yield "readings", thousandth_of_usual(site, last_day)
            yield "latency", delays.mismatch(site, delay)
            if manifest.plants[site.id].forecast and (live or weather_at is not None):
                yield "weather", freshness.stale_weather(weather_at, now)
            if live:
                yield "forecast", freshness.overdue(manifest.task, site, issued_at, now)
                yield from (notes.TROUBLES.read(database, site.id) or {}).items()
            for start, kind in _FROM_WARNINGS.items():
                if live or kind != "measurements":  # a caller may well ask without a history
                    yield from ((kind, text) for text in answer.get("warnings", ()) if text.startswith(start))
            yield from (("drift", text) for text in live_scores.drift(scores))

        key = (issued_at, latest and latest.version, measured_at, local_day(site.timezone, now), site.availability)
        if self._energies.get(site.id, (None,))[0] != key:
            self._energies[site.id] = (key, _energy(service, bundle, site, now))
        energy, partial_energy = self._energies[site.id][1]
        times = {"measurement": measured_at, "weather": weather_at, "forecast": issued_at}
        return PlantStatus(
            plant=site.id,
            run=service.name,
            **{f"{name}_at": _time(time) for name, time in times.items()},
            **{f"{name}_age_seconds": time and max(now - time, 0) for name, time in times.items()},
            next_forecast_at=_time(freshness.issues_around(manifest.task, site, now).next if live else None),
            delay_seconds=delay,
            late=answer.get("late", False),
            energy=energy,
            partial_energy=partial_energy,
            live_nmae=next((score.nmae for score in scores if score.model == ROUTER), None),
            problems=[Trouble(kind=kind, message=message) for kind, message in problems() if message],
        )


def _energy(service: Service, bundle: Bundle, site: Site, now: int) -> _DaysEnergy:
    yesterday, today, tomorrow = (local_day(site.timezone, now, ahead) for ahead in (-1, 0, 1))
    ahead = profiles.forecast(service, bundle, site, today[0], None)
    # Later forecasts had seen part of the day, so they count only where none covered it at its start.
    expected = profiles.forecast(service, bundle, site, yesterday[0], yesterday[0], as_issued=True)
    if expected is None or expected.energy(*yesterday) is None:
        expected = profiles.forecast(service, bundle, site, yesterday[0], yesterday[1], as_issued=True)
    days = {
        "today_kwh": (ahead, today),
        "tomorrow_kwh": (ahead, tomorrow),
        "yesterday_forecast_kwh": (expected, yesterday),
        "yesterday_measured_kwh": (profiles.measured(service, site, *yesterday), yesterday),
    }
    whole = {name: profile and profile.energy(*day) for name, (profile, day) in days.items()}
    return Energy.model_validate(whole), {name: _partial(site, *days[name]) for name in days if whole[name] is None}


def _partial(site: Site, profile: Profile | None, day: tuple[int, int]) -> PartialEnergy:
    edges, hours = np.arange(day[0], day[1] + 1, site.step_seconds), site.step_seconds / 3600
    kw = profile.means(edges) if profile else np.full(len(edges) - 1, np.nan)
    unknown = np.isnan(kw) & ~is_night(site, sky(site, day[0], len(kw)).elevation)
    return PartialEnergy(kwh=round(float(np.nansum(kw)) * hours, 4), unknown_hours=unknown.sum() * hours)


def _troubles(problems: Mapping[str, str | None]) -> list[Trouble]:
    return [Trouble(kind=kind, message=message) for kind, message in problems.items() if message]


def _time(seconds: int | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)
