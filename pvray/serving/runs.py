"""The runs of one server, and which of them a request is for."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from itertools import takewhile

import numpy as np

from pvray.bundle.store import Bundle, ModelCache
from pvray.errors import UserError, suggest
from pvray.experiment.source import CURTAILED
from pvray.forecasting.checks import iso
from pvray.forecasting.provided import has_provider, provided_weather
from pvray.serving.batching import Batcher
from pvray.serving.config import RunPaths, ServerSettings
from pvray.serving.http.requests import forecast_request, history_of, weather_of
from pvray.serving.http.schemas import ForecastRequest, GroupInfo, Observations, PlantInfo, Receipt
from pvray.serving.http.status_schemas import Status
from pvray.serving.live.outbox import Outbox
from pvray.serving.live.retraining import Launch, Retrainer, retrain
from pvray.serving.live.scheduler import Schedule
from pvray.serving.live.status import Monitor
from pvray.serving.members import Members, Remote
from pvray.serving.service import Clock, ServedRequest, Service
from pvray.serving.store.database import StoreError
from pvray.serving.store.observations import grid
from pvray.serving.store.retention import set_retention
from pvray.serving.telemetry import Meter
from pvray.site import Site
from pvray.storage import Location
from pvray.values import format_duration

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_RETRAINING_POLL_SECONDS = 10
_FAILURE_SECONDS = 30
_CLOCK_SLACK_SECONDS = 86400
_TASK_SHOWN = {"every", "horizon", "issue_at", "covers", "quantiles"}

Served = tuple[Service, Bundle]


class NotFound(UserError):
    pass


class ServedRuns:
    def __init__(
        self,
        settings: ServerSettings,
        run_paths: Sequence[RunPaths],
        meter: Meter,
        remotes: Mapping[str, Remote],
        clock: Clock = time.time,
        launch: Launch = retrain,
    ) -> None:
        self.cache = ModelCache(settings.memory_mb << 20)
        self._members = Members(settings.member_timeout, remotes)
        self.services = {paths.name: Service(paths, self.cache, self._members, meter, clock) for paths in run_paths}
        self._retain = dict.fromkeys(self.services, settings.retain)
        members = {name for service in self.services.values() for name in service.bundle.manifest.members}
        if unknown := next((name for name in remotes if name not in members), None):
            raise UserError(f"gpu_members: no run has a member {unknown!r}. {suggest(unknown, members)}")
        self.batcher, self._closing = Batcher(), threading.Event()
        self._monitors = {name: Monitor(service, settings) for name, service in self.services.items()}
        self.schedules, self.retrainers = {}, {}
        for name, service in self.services.items() if settings.live else ():
            place = self._outbox_of(name, settings.outbox)
            self.schedules[name] = Schedule(service, self.batcher, Outbox(place, service.database) if place else None)
            if settings.retrain:
                self.retrainers[name] = Retrainer(service, settings.retrain, launch)
        self._threads = [self._repeat("releases", self._watch, _POLL_SECONDS)]

    def go_live(self) -> None:
        """Let the schedules and retrainers tick by themselves."""
        self._threads += (self._repeat(f"schedule-{n}", each.tick, _POLL_SECONDS) for n, each in self.schedules.items())
        for name, retrainer in self.retrainers.items():  # not waited for at the end, since one may take hours
            self._repeat(f"retraining-{name}", retrainer.tick, _RETRAINING_POLL_SECONDS)

    def close(self) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join()
        for schedule in self.schedules.values():
            schedule.close()
        self.batcher.close()
        self._members.close()
        for service in self.services.values():
            service.database.close()

    def status(self, plant: str | None, run: str | None) -> Status:
        snapshot = self.present()
        served = snapshot.named(run) if plant is None else snapshot.having(plant, run)
        runs, plants = zip(
            *(self._monitors[service.name].status(bundle, plant) for service, bundle in served), strict=True
        )
        every = [status for statuses in plants for status in statuses]
        time = datetime.fromtimestamp(served[0][0].now(), UTC)
        return Status(time=time, ok=not any(each.problems for each in (*runs, *every)), runs=list(runs), plants=every)

    def present(self) -> "Snapshot":
        return Snapshot({name: (service, service.bundle) for name, service in self.services.items()})

    def _outbox_of(self, run: str, outbox: str | None) -> Location | None:
        """A run that has a plant of an earlier run gets a folder of its own."""
        if outbox is None:
            return None
        earlier = takewhile(lambda service: service.name != run, self.services.values())
        plants = self.services[run].bundle.manifest.plants.keys()
        clashes = any(plants & service.bundle.manifest.plants.keys() for service in earlier)
        return Location.of(outbox) / run if clashes else Location.of(outbox)

    def _repeat(self, name: str, step: Callable[[], None], seconds: float) -> threading.Thread:
        """Nothing that goes wrong in a step ends the thread."""

        def loop() -> None:
            pause = _POLL_SECONDS
            while not self._closing.wait(pause):
                pause = seconds
                try:
                    step()
                except StoreError:  # the status says so
                    continue
                except Exception:
                    logger.exception("The thread %s failed, and will try again", name)
                    pause = max(seconds, _FAILURE_SECONDS)

        thread = threading.Thread(target=loop, name=name, daemon=True)
        thread.start()
        return thread

    def _watch(self) -> None:
        for service in self.services.values():
            service.refresh()
        for name, service in self.services.items():
            # The period comes first, or the default one would delete what it should keep.
            if period := self._retain.get(name):
                set_retention(service.database, period)
                del self._retain[name]
            service.prune()


class Snapshot:
    """The bundles in service at one moment. A call keeps to them, so its answer never mixes versions."""

    def __init__(self, served: Mapping[str, Served]) -> None:
        self._served = served

    def having(self, plant: str, run: str | None) -> list[Served]:
        asked = self.named(run)
        if found := [(service, bundle) for service, bundle in asked if plant in bundle.manifest.plants]:
            return found
        known = {name for _, bundle in asked for name in bundle.manifest.plants}
        raise NotFound(f"plant: there is no plant {plant!r}. {suggest(plant, known)}")

    def is_ready_for(self, body: ForecastRequest) -> bool:
        """Whether `order` is quick enough for the event loop: it has no name to suggest and no weather to fetch."""
        asked = (bundle for service, bundle in self._served.values() if body.run in (None, service.name))
        manifest = next((bundle.manifest for bundle in asked if body.plant in bundle.manifest.plants), None)
        return manifest is not None and (body.weather is not None or not has_provider(manifest, body.plant))

    def having_group(self, group: str, run: str | None) -> Served:
        asked = self.named(run)
        if found := next((served for served in asked if group in served[1].manifest.totals.groups), None):
            return found
        known = {name for _, bundle in asked for name in bundle.manifest.totals.groups}
        advice = suggest(group, known) if known else "Name some under `groups` in the experiment."
        raise NotFound(f"group: there is no group {group!r}. {advice}")

    def groups(self) -> list[GroupInfo]:
        return [
            GroupInfo(name=name, run=service.name, plants=list(group.plants))
            for service, bundle in self._served.values()
            for name, group in bundle.manifest.totals.groups.items()
        ]

    def sites(self) -> list[Site]:
        """Return each plant once, as the first run that has it knows it."""
        sites: dict[str, Site] = {}
        for _, bundle in self._served.values():
            for name, plant in bundle.manifest.plants.items():
                sites.setdefault(name, plant.site)
        return list(sites.values())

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

    def order(self, body: ForecastRequest) -> ServedRequest:
        try:
            (service, bundle), known = self.having(body.plant, body.run)[0], True
        except NotFound as error:
            (service, bundle), known = self.named(body.run)[0], False
            if body.site is None:
                raise NotFound(f"{error} For a new plant, add `site`.") from None
        order = ServedRequest(
            service, bundle, forecast_request(body, bundle), known and body.record and body.model is None
        )
        if order.record and order.request.issued_at > service.now() + _CLOCK_SLACK_SECONDS:
            order = replace(order, record=False).warned("issued_at lies in the future, so this is not recorded.")
        order = replace(order, fetches=body.weather is None and has_provider(bundle.manifest, body.plant))
        return order.warned("site is ignored, since the run knows this plant.") if known and body.site else order

    def observe(self, body: Observations) -> Receipt:
        """Store the readings for every run that has the plant. A column need be known to only one of them."""
        served = self.having(body.plant, body.run)
        sites = [bundle.manifest.plants[body.plant].site for _, bundle in served]
        if len(set(map(grid, sites))) > 1:
            names = ", ".join(service.name for service, _ in served)
            raise UserError(f"run: {body.plant} has a different grid in each of {names}. Name the one that is meant.")
        layouts = [bundle.manifest.spec.layout for _, bundle in served]
        observed = sorted({name for layout in layouts for name in layout.observed})
        history = history_of(body.history, sites[0], [*observed, CURTAILED])
        weather = weather_of(body.weather, sites[0], sorted({n for layout in layouts for n in layout.forecast}))
        if not history.columns and not weather.columns:
            raise UserError("history: there is nothing to store. Send history or weather, with a column of values.")
        if len(history.time) and (last := history.time.max()) > served[0][0].now() + _CLOCK_SLACK_SECONDS:
            raise UserError(f"history.time: {iso(last)} lies in the future, so it cannot have been measured.")
        for service, bundle in served:
            service.observe(bundle, body.plant, history, weather)
        runs = [service.name for service, _ in served]
        return Receipt(plant=body.plant, runs=runs, history_rows=len(history.time), weather_rows=len(weather.time))

    def named(self, run: str | None) -> list[Served]:
        if run is None:
            return list(self._served.values())
        if run not in self._served:
            raise NotFound(f"run: there is no run {run!r}. {suggest(run, self._served)}")
        return [self._served[run]]


def with_provided_weather(orders: Sequence[ServedRequest]) -> list[ServedRequest]:
    """Fetch for the orders that came without weather, all those of one run and issue time at once."""
    done, alike = list(orders), defaultdict(list)
    for at, order in enumerate(orders):
        if order.fetches:
            site = order.request.site
            is_known = site.id in order.bundle.manifest.plants  # new plants may share an id and differ in position
            alike[order.bundle, order.request.issued_at, None if is_known else site].append(at)
    for (bundle, now, _), positions in alike.items():
        provided = provided_weather(bundle.manifest, list({orders[at].request.site for at in positions}), now)
        for at in positions:
            fetched = provided[(request := orders[at].request).site.id]
            request = replace(request, weather=fetched.readings.as_of(np.minimum(fetched.readings.time, now)))
            done[at] = replace(orders[at], request=request).warned(*fetched.warnings)
    return done
