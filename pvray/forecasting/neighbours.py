"""A request's neighbours, read from whichever sources the caller has."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from pvray.bundle.manifest import Manifest
from pvray.features.neighbours.choice import FleetMap
from pvray.features.neighbours.clearness import Clearness, history_needed
from pvray.features.schedule import DAY
from pvray.features.timeline import Readings
from pvray.site import Site
from pvray.sources.contract import Contribution, DataSource, Rank, Span
from pvray.sources.merge import known_at

Sources = Callable[[Site, Span], Sequence[DataSource]]
"""Where a neighbour's measurements of a span are to be found."""


class NeighbourReader:
    """It reads each plant once, however many others it is the neighbour of. So make a new one for newer data."""

    def __init__(self, manifest: Manifest, sources: Sources) -> None:
        self._manifest, self._sources = manifest, sources
        self._read: dict[tuple[str, int, int], Clearness] = {}

    @classmethod
    def of_histories(cls, manifest: Manifest, histories: Mapping[str, Readings]) -> "NeighbourReader":
        """Take the measurements that a caller has sent, by plant."""
        sent = {plant: [Contribution(Rank.REQUEST, measured)] for plant, measured in histories.items()}
        return cls(manifest, lambda site, span: sent.get(site.id, ()))

    def around(self, site: Site, now: int, first_issue: int | None = None) -> tuple[Clearness, ...]:
        """Return `Request.neighbours` for a forecast issued `now`, and for any from `first_issue` on."""
        first_issue = now if first_issue is None else first_issue
        return tuple(self._clearness(other, first_issue, now) for other in neighbour_sites(self._manifest, site))

    def _clearness(self, site: Site, first_issue: int, now: int) -> Clearness:
        if (key := (site.id, first_issue, now)) not in self._read:
            span = history_needed(site, first_issue, now)
            measurements = [given.read(site, span) for given in self._sources(site, span)]
            known = known_at(now, [Contribution(each.rank, each.measured) for each in measurements], site, span, None)
            self._read[key] = Clearness.of(site, known.measured, span)
        return self._read[key]


def neighbour_sites(manifest: Manifest, site: Site) -> list[Site]:
    """Return the plants whose measurements a forecast reads. A new plant's are chosen among the run's."""
    if not manifest.spec.layout.neighbours:
        return []
    if site.id in manifest.plants:
        names = manifest.plants[site.id].neighbours
    else:
        names = FleetMap([plant.site for plant in manifest.plants.values()]).neighbours_of(site)
    return [manifest.plants[name].site for name in names if name in manifest.plants]


def silence_warning(manifest: Manifest, site: Site, neighbours: Sequence[Clearness] | None, now: int) -> Iterator[str]:
    """Yield a warning if the plant has neighbours, and none has had a valid reading for a day."""
    for neighbour in neighbours or ():
        since = max((now - neighbour.site.seconds_to_arrive - DAY - neighbour.start) // neighbour.site.step_seconds, 0)
        if np.isfinite(neighbour.values[since:, 0]).any():
            return
    if neighbour_sites(manifest, site):
        yield "No neighbour has a valid power for the last day and the week before it, so the forecast does without."
