"""How a run and its plants are doing. `/v1/status`, the page and `/metrics` all show this."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

import orjson

from pvray.bundle.store import Bundle
from pvray.evaluation.scores import ROUTER
from pvray.forecasting.forms.profile import Profile, local_day
from pvray.serving.config import ServerSettings
from pvray.serving.messages.status_schemas import Energy, LastRetraining, PlantStatus, RunStatus, Trouble
from pvray.serving.service import delays, freshness, profiles
from pvray.serving.service.service import Service
from pvray.serving.store import live_scores, notes
from pvray.serving.store.database import StoreError
from pvray.serving.store.observations import newest
from pvray.serving.store.retention import describe_retention, retention
from pvray.site import Site
from pvray.sources.provider import attributions

_FROM_WARNINGS = {"weather is missing": "weather", "The member ": "member"}


class Monitor:
    def __init__(self, service: Service, settings: ServerSettings) -> None:
        self._service, self._settings = service, settings
        self._energies: dict[str, tuple[object, Energy]] = {}

    def status(self, bundle: Bundle, only: str | None) -> tuple[RunStatus, list[PlantStatus]]:
        """While the store is down nothing is known of the plants, and the run's problems say so."""
        service, settings, database = self._service, self._settings, self._service.database
        run: dict[str, Any] = {"run": service.name, "version": bundle.version, "live": settings.live}
        run["attributions"] = [credit._asdict() for credit in attributions(bundle.manifest)]
        problems, plants = {"release": service.release.complaint}, []
        try:
            with database.connection():
                run["retention"] = describe_retention(retention(database))
                problems["outbox"] = (notes.OUTBOX.read(database) or "") if settings.outbox else ""
                if settings.retrain and (last := notes.RETRAINING.read(database)):
                    run["retraining"] = LastRetraining.model_validate(last.model_dump())
                    problems["retraining"] = last.message if last.result == "failed" else ""
                sites = (plant.site for name, plant in bundle.manifest.plants.items() if only in (None, name))
                plants = [self._plant(bundle, site, service.now()) for site in sites]
        except StoreError as error:
            problems["store"] = f"The store is unavailable ({error}). Observations are refused until it is back."
        return RunStatus(**run, problems=_troubles(problems)), plants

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
            yield "latency", delays.mismatch(site, delay)
            if manifest.plants[site.id].forecast and (live or weather_at is not None):
                yield "weather", freshness.stale_weather(weather_at, now)
            if live:
                yield "forecast", freshness.overdue(manifest.task, site, issued_at, now)
                yield from (notes.TROUBLES.read(database, site.id) or {}).items()
            for start, kind in _FROM_WARNINGS.items():
                yield from ((kind, text) for text in answer.get("warnings", ()) if text.startswith(start))
            yield from (("drift", text) for text in live_scores.drift(scores))

        key = (issued_at, latest and latest.version, measured_at, local_day(site.timezone, now))
        if self._energies.get(site.id, (None,))[0] != key:
            self._energies[site.id] = (key, _energy(service, bundle, site, now))
        times = {"measurement": measured_at, "weather": weather_at, "forecast": issued_at}
        return PlantStatus(
            plant=site.id,
            run=service.name,
            **{f"{name}_at": _time(time) for name, time in times.items()},
            **{f"{name}_age_seconds": time and max(now - time, 0) for name, time in times.items()},
            next_forecast_at=_time(freshness.issues_around(manifest.task, site, now).next if live else None),
            delay_seconds=delay,
            late=answer.get("late", False),
            energy=self._energies[site.id][1],
            live_nmae=next((score.nmae for score in scores if score.model == ROUTER), None),
            problems=[Trouble(kind=kind, message=message) for kind, message in problems() if message],
        )


def _energy(service: Service, bundle: Bundle, site: Site, now: int) -> Energy:
    yesterday, today, tomorrow = (local_day(site.timezone, now, ahead) for ahead in (-1, 0, 1))
    ahead = profiles.forecast(service, bundle, site, today[0], None)
    # Later forecasts had seen part of the day, so they count only where none covered it at its start.
    expected = (_kwh(profiles.forecast(service, bundle, site, yesterday[0], last), yesterday) for last in yesterday)
    return Energy(
        today_kwh=_kwh(ahead, today),
        tomorrow_kwh=_kwh(ahead, tomorrow),
        yesterday_forecast_kwh=next((kwh for kwh in expected if kwh is not None), None),
        yesterday_measured_kwh=_kwh(profiles.measured(service, site, *yesterday), yesterday),
    )


def _kwh(profile: Profile | None, day: tuple[int, int]) -> float | None:
    return None if profile is None else profile.energy(*day)


def _troubles(problems: Mapping[str, str | None]) -> list[Trouble]:
    return [Trouble(kind=kind, message=message) for kind, message in problems.items() if message]


def _time(seconds: int | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)
