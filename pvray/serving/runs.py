"""The runs of one server, and which of them a request is for."""

import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from pvray.bundle.store import Bundle, ModelCache
from pvray.errors import UserError, suggest
from pvray.forecasting.checks import iso
from pvray.serving.batching import Batcher
from pvray.serving.config import RunPaths, Settings
from pvray.serving.http.requests import forecast_request, history_of, weather_of
from pvray.serving.http.schemas import ForecastRequest, Observations, PlantInfo, Receipt
from pvray.serving.members import Members, Remote
from pvray.serving.service import Clock, Order, Service
from pvray.serving.store.database import StoreError
from pvray.serving.store.observations import grid
from pvray.serving.store.retention import set_retention
from pvray.serving.telemetry import Meter
from pvray.values import format_duration

_POLL_SECONDS = 0.5
_CLOCK_SLACK_SECONDS = 86400
_TASK_SHOWN = {"every", "horizon", "issue_at", "covers", "quantiles"}

Served = tuple[Service, Bundle]


class NotFound(UserError):
    pass


class Runs:
    def __init__(
        self,
        settings: Settings,
        run_paths: Sequence[RunPaths],
        meter: Meter,
        remotes: Mapping[str, Remote],
        clock: Clock = time.time,
    ) -> None:
        self.cache = ModelCache(settings.memory_mb << 20)
        self._members = Members(settings.member_timeout, remotes)
        self.services = {paths.name: Service(paths, self.cache, self._members, meter, clock) for paths in run_paths}
        self._retain = dict.fromkeys(self.services, settings.retain)
        members = {name for service in self.services.values() for name in service.bundle.manifest.members}
        if unknown := next((name for name in remotes if name not in members), None):
            raise UserError(f"gpu_members: no run has a member {unknown!r}. {suggest(unknown, members)}")
        self.batcher, self._closing = Batcher(), threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="releases", daemon=True)
        self._watcher.start()

    def close(self) -> None:
        self._closing.set()
        self._watcher.join()
        self.batcher.close()
        self._members.close()
        for service in self.services.values():
            service.database.close()

    def present(self) -> "Snapshot":
        return Snapshot({name: (service, service.bundle) for name, service in self.services.items()})

    def _watch(self) -> None:
        while not self._closing.wait(_POLL_SECONDS):
            for service in self.services.values():
                service.refresh()
                with suppress(StoreError):
                    # The period comes first, or the default one would delete what it should keep.
                    if period := self._retain.get(service.name):
                        set_retention(service.database, period)
                        del self._retain[service.name]
                    service.prune()


class Snapshot:
    """The bundles in service at one moment. A call keeps to them, so its answer never mixes versions."""

    def __init__(self, served: Mapping[str, Served]) -> None:
        self._served = served

    def having(self, plant: str, run: str | None) -> list[Served]:
        asked = self._named(run)
        if found := [(service, bundle) for service, bundle in asked if plant in bundle.manifest.plants]:
            return found
        known = {name for _, bundle in asked for name in bundle.manifest.plants}
        raise NotFound(f"plant: there is no plant {plant!r}. {suggest(plant, known)}")

    def is_ready_for(self, body: ForecastRequest) -> bool:
        """Whether `order` is quick enough for the event loop: it has no name to suggest and no weather to fetch."""
        asked = (bundle for service, bundle in self._served.values() if body.run in (None, service.name))
        return body.weather is not None and any(body.plant in bundle.manifest.plants for bundle in asked)

    def plants(self) -> list[PlantInfo]:
        return [
            PlantInfo(
                run=service.name,
                version=bundle.version,
                step=format_duration(plant.site.step),
                task=bundle.manifest.task.model_dump(mode="json", include=_TASK_SHOWN, exclude_none=True),
                history=["power_kw", *plant.observed],
                weather=list(plant.forecast),
                members=list(bundle.manifest.members),
                **plant.site.model_dump(include=set(PlantInfo.model_fields) - {"step"}),
            )
            for service, bundle in self._served.values()
            for plant in bundle.manifest.plants.values()
        ]

    def order(self, body: ForecastRequest) -> Order:
        try:
            (service, bundle), known = self.having(body.plant, body.run)[0], True
        except NotFound as error:
            (service, bundle), known = self._named(body.run)[0], False
            if body.site is None:
                raise NotFound(f"{error} For a new plant, add `site`.") from None
        order = Order(service, bundle, forecast_request(body, bundle), known and body.record and body.model is None)
        if order.record and order.request.issued_at > service.now() + _CLOCK_SLACK_SECONDS:
            order = replace(order, record=False).warned("issued_at lies in the future, so this is not recorded.")
        return order.warned("site is ignored, since the run knows this plant.") if known and body.site else order

    def observe(self, body: Observations) -> Receipt:
        """Store the readings for every run that has the plant. A column need be known to only one of them."""
        served = self.having(body.plant, body.run)
        sites = [bundle.manifest.plants[body.plant].site for _, bundle in served]
        if len(set(map(grid, sites))) > 1:
            names = ", ".join(service.name for service, _ in served)
            raise UserError(f"run: {body.plant} has a different grid in each of {names}. Name the one that is meant.")
        layouts = [bundle.manifest.spec.layout for _, bundle in served]
        history = history_of(body.history, sites[0], sorted({n for layout in layouts for n in layout.observed}))
        weather = weather_of(body.weather, sites[0], sorted({n for layout in layouts for n in layout.forecast}))
        if not history.columns and not weather.columns:
            raise UserError("history: there is nothing to store. Send history or weather, with a column of values.")
        if len(history.time) and (last := history.time.max()) > served[0][0].now() + _CLOCK_SLACK_SECONDS:
            raise UserError(f"history.time: {iso(last)} lies in the future, so it cannot have been measured.")
        for service, bundle in served:
            service.observe(bundle, body.plant, history, weather)
        runs = [service.name for service, _ in served]
        return Receipt(plant=body.plant, runs=runs, history_rows=len(history.time), weather_rows=len(weather.time))

    def _named(self, run: str | None) -> list[Served]:
        if run is None:
            return list(self._served.values())
        if run not in self._served:
            raise NotFound(f"run: there is no run {run!r}. {suggest(run, self._served)}")
        return [self._served[run]]
