"""The runs of one server, and which of them a request is for."""

import logging
import threading
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from itertools import takewhile

from pvray.bundle.store import Bundle, ModelCache
from pvray.errors import NotFound, UserError, suggest
from pvray.features.schedule import DAY, reach
from pvray.serving import log
from pvray.serving.config import RunPaths, ServerSettings
from pvray.serving.live.outbox import Outbox
from pvray.serving.live.retraining import Launch, Retrainer, retrain
from pvray.serving.live.scheduler import Schedule
from pvray.serving.live.status import Monitor
from pvray.serving.messages.schemas import GroupInfo, PlantInfo
from pvray.serving.messages.status_schemas import Status
from pvray.serving.service.batching import Batcher
from pvray.serving.service.clock import Clock, SteadyClock
from pvray.serving.service.members import Members, Remote
from pvray.serving.service.service import Service
from pvray.serving.store import notes
from pvray.serving.store.database import StoreError
from pvray.serving.store.retention import prune
from pvray.serving.telemetry import Meter
from pvray.site import Site
from pvray.storage import Location
from pvray.values import format_duration

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_RETRAINING_POLL_SECONDS = 10
_FAILURE_SECONDS = 30
_PRUNING_SECONDS = 6 * 3600
_TASK_SHOWN = {"every", "horizon", "issue_at", "covers", "quantiles"}

Served = tuple[Service, Bundle]


class ServedRuns:
    def __init__(
        self,
        settings: ServerSettings,
        run_paths: Sequence[RunPaths],
        meter: Meter,
        remotes: Mapping[str, Remote],
        clock: Clock | None = None,
        launch: Launch = retrain,
    ) -> None:
        clock = clock or SteadyClock()
        self.cache = ModelCache(settings.memory_mb << 20)
        self._members = Members(settings.member_timeout, remotes)
        self.services = {paths.name: Service(paths, self.cache, self._members, meter, clock) for paths in run_paths}
        self._retain = dict.fromkeys(self.services, settings.retain)
        self._pruned_at: dict[str, int] = {}
        members = {name for service in self.services.values() for name in service.bundle.manifest.members}
        if unknown := next((name for name in remotes if name not in members), None):
            raise UserError(f"gpu_members: no run has a member {unknown!r}. {suggest(unknown, members)}")
        self.batcher, self._closing = Batcher(), threading.Event()
        self._monitors = {name: Monitor(service, settings) for name, service in self.services.items()}
        self.schedules, self.retrainers = {}, {}
        for name, service in self.services.items() if settings.live else ():
            place = self._outbox_of(name, settings.outbox)
            self.schedules[name] = Schedule(
                service, self.batcher, Outbox(place, service.database, service.issued) if place else None
            )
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

    def with_retired(self) -> "Snapshot":
        """For what is on record, and for measurements that come late."""
        return Snapshot({name: (service, service.release.with_retired) for name, service in self.services.items()})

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
            service.release.refresh()
            log.bound(service.paths.state / log.NAME)
        for name, service in self.services.items():
            # The period comes first, or the default one would delete what it should keep.
            if period := self._retain.get(name):
                notes.RETENTION.write(service.database, period)
                del self._retain[name]
            if abs(service.now() - self._pruned_at.get(name, 0)) >= _PRUNING_SECONDS:
                prune(service.database, reach(service.bundle.manifest.task), service.now() + DAY)
                self._pruned_at[name] = service.now()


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

    def named(self, run: str | None) -> list[Served]:
        if run is None:
            return list(self._served.values())
        if run not in self._served:
            raise NotFound(f"run: there is no run {run!r}. {suggest(run, self._served)}")
        return [self._served[run]]
