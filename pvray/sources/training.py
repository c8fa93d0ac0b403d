"""What an earlier training kept of a plant. A retraining needs it where the export holds only the last days."""

from dataclasses import dataclass

from pvray.bundle.run_folder import RunFolder
from pvray.data.resampling.grid import Grid
from pvray.features.timeline import Readings, Timeline
from pvray.site import Site
from pvray.sources.contract import Contribution, Rank, Span


@dataclass(frozen=True)
class TrainingCopy:
    folder: RunFolder

    def read(self, site: Site, span: Span) -> Contribution:
        ingested = self.folder.ingested(site.id)
        if ingested is None or Grid.of(ingested.site) != Grid.of(site):
            return Contribution(Rank.TRAINING)
        return from_timeline(self.folder.read_timeline(ingested))


def from_timeline(timeline: Timeline) -> Contribution:
    """Return an ingested plant's measurements and weather as they were before screening."""
    weather = timeline.runs or Readings(timeline.time, timeline.group("weather."))
    return Contribution(Rank.TRAINING, Readings(timeline.time, timeline.group("measured.")), weather)
