"""Following the plants' files. What cannot be read now costs a warning, and is tried again the next time."""

import logging
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from hashlib import sha256
from pathlib import Path
from textwrap import shorten
from typing import NamedTuple

import numpy as np

from pvray.data.files.locating import File, find_files
from pvray.data.load import load_recent
from pvray.data.parsing import units
from pvray.data.resampling.grid import Grid
from pvray.data.resampling.merging import WeatherRuns
from pvray.data.resampling.weather_sources import forecast_sources, read_stations
from pvray.errors import UserError
from pvray.experiment.plants import Plant
from pvray.experiment.source import WeatherEntry, WeatherFile
from pvray.features.timeline import Readings
from pvray.serving.live.excerpts import ends_with_a_line, write_excerpt
from pvray.serving.store.observations import NOTHING
from pvray.site import Site
from pvray.storage import Location

logger = logging.getLogger(__name__)

_SMALL_BYTES = 1 << 16
_LAST_LINES_CHECKED = 16

Versions = Mapping[str, list[File]]
"""The files behind each of a plant's paths."""


class Content(NamedTuple):
    """The recent part of a plant's files."""

    measured: Readings = NOTHING
    runs: Mapping[str, WeatherRuns] = {}

    def since(self, site: Site, first: int) -> "Content":
        cell = (first - site.phase_seconds) // site.step_seconds
        runs = {name: rows[rows.index.get_level_values("cell") >= cell] for name, rows in self.runs.items()}
        return Content(self.measured.where(self.measured.time >= first), runs)

    def newest(self) -> int:
        return int(self.measured.time[np.isfinite(self.measured.columns.get("power_kw", []))].max(initial=0))


@dataclass
class _Followed:
    described: Plant
    site: Site
    since: int = 1 << 62
    content: Content = field(default_factory=Content)
    versions: Versions = field(default_factory=dict)
    """Those that `content` was read from."""
    doubted: Versions = field(default_factory=dict)
    doubted_in: int = 0
    """The round."""
    whole: set[Location] = field(default_factory=set)
    """The files that last ended with a line's end, as their writer evidently leaves them."""
    excerpt_bytes: dict[str, int] = field(default_factory=dict)


class PlantFiles:
    """It keeps the last days of each plant in memory, and reads a plant's files only when one of them has changed."""

    def __init__(self, recent_seconds: int) -> None:
        """`recent_seconds` is how far back most reads will go."""
        self._recent_seconds = recent_seconds
        self._followed: dict[str, _Followed] = {}
        self._found: dict[str, list[File]] = {}
        self._excerpts: dict[object, str] = {}
        self._scratch, self._round = Path(tempfile.mkdtemp(prefix="pvray-")), 0

    @contextmanager
    def round(self) -> Iterator[None]:
        """Within a round, a file that plants share is looked up and cut once."""
        self._found, self._excerpts, self._round = {}, {}, self._round + 1
        try:
            yield
        finally:
            for excerpt in self._scratch.iterdir() if self._scratch.exists() else ():
                shutil.rmtree(excerpt)

    def close(self) -> None:
        shutil.rmtree(self._scratch, ignore_errors=True)

    def has_been_read(self, plant: str) -> bool:
        return plant in self._followed and bool(self._followed[plant].versions)

    def read(self, described: Plant, site: Site, since: int) -> tuple[Content, str | None]:
        """Return what is known from the stamp `since` on, and what went wrong."""
        plant = self._followed.get(site.id)
        if plant is None or (plant.described, plant.site) != (described, site):
            plant = self._followed[site.id] = _Followed(described, site)
        plant.content = plant.content.since(site, since)
        try:
            trouble = self._update(plant, since)
        except Exception as error:
            if not isinstance(error, UserError):
                logger.exception("The files of %s could not be read", site.id)
            trouble = f"A file could not be read, so older data stands in for it. {shorten(str(error), 400)}"
            plant.content = _piecewise(described, site, plant.content, since).since(site, since)
        plant.since = max(plant.since, since)
        return plant.content, trouble

    def _update(self, plant: _Followed, since: int) -> str | None:
        versions = {path: self._find(path) for path in plant.described.files()}
        if versions == plant.versions and since >= plant.since:
            return None
        changed = {file for path, files in versions.items() for file in set(files) - set(plant.versions.get(path, ()))}
        last_written = sorted(changed, key=lambda file: file.modified or 0)[-_LAST_LINES_CHECKED:]
        ends = {file: ends_with_a_line(file) for file in last_written}
        # A file that is the same in a later round was not caught in the middle of being written.
        is_settled = versions == plant.doubted and self._round > plant.doubted_in
        cut = {
            file for file, whole in ends.items() if whole is False and file.location in plant.whole and not is_settled
        }
        content = self._excerpt(plant, versions, changed, cut, since) or self._all(plant, versions, cut, since)
        if content.newest() < plant.content.newest() and not is_settled:
            plant.doubted, plant.doubted_in = versions, self._round
            return f"{plant.described.path} ends earlier than it did, as if half written, so its last state is used."
        plant.content, plant.since = content, since
        if cut:
            plant.doubted, plant.doubted_in = versions, self._round
            return f"{min(map(str, cut))} is still being written, so its last line is left out."
        plant.versions = versions
        untouched = {file.location for files in versions.values() for file in files if file not in changed}
        plant.whole = plant.whole & untouched | {file.location for file, whole in ends.items() if whole}
        return None

    def _all(self, plant: _Followed, versions: Versions, cut: set[File], since: int) -> Content:
        """Read every row, and work out how much of the files' ends will do from now on."""
        sizes = {path: sum(file.size for file in files) for path, files in versions.items()}
        whole = _load(self._excerpted(plant, versions, set(), cut, sizes), plant.site)
        share = 1.2 * self._recent_seconds / plant.site.step_seconds / max(len(whole.measured.time), 1)
        # A power of two, so that plants that share a file mostly share its excerpt.
        wanted = {path: 1 << max(int(size * share), _SMALL_BYTES).bit_length() for path, size in sizes.items()}
        plant.excerpt_bytes = wanted | plant.excerpt_bytes
        return whole.since(plant.site, since)

    def _excerpt(
        self, plant: _Followed, versions: Versions, changed: set[File], cut: set[File], since: int
    ) -> Content | None:
        """Read the files' ends, if those repeat all that was known of the last days."""
        if since < plant.since or not plant.content.newest():
            return None
        try:
            content = _load(self._excerpted(plant, versions, changed, cut, plant.excerpt_bytes), plant.site)
            if _repeats(content := content.since(plant.site, since), plant.content, plant.site):
                return content
        except UserError:  # the whole file will say what is wrong, and on which line
            return None
        plant.excerpt_bytes = {path: min(2 * size, 1 << 40) for path, size in plant.excerpt_bytes.items()}
        return None

    def _excerpted(
        self, plant: _Followed, versions: Versions, changed: set[File], cut: set[File], sizes: Mapping[str, int]
    ) -> Plant:
        def place(path: str) -> str:
            files = versions[path]
            if sum(file.size for file in files) <= sizes[path] and cut.isdisjoint(files):
                return path
            key = (path, sizes[path], frozenset(changed.intersection(files)), frozenset(cut.intersection(files)))
            if key not in self._excerpts:
                # Every round uses the same names, so that an excerpt takes its predecessor's place in the caches.
                folder = self._scratch / sha256(path.encode()).hexdigest()[:16]
                folder /= str(len(list(folder.glob("*"))))
                write_excerpt(files, changed, cut, sizes[path], folder)
                self._excerpts[key] = f"{folder}/{files[0].location.name if len(files) == 1 else ''}"
            return self._excerpts[key]

        return plant.described.relocated(place)

    def _find(self, path: str) -> list[File]:
        if path not in self._found:
            self._found[path] = find_files(path)
        return self._found[path]


def named_weather(plant: Plant) -> list[WeatherEntry]:
    """Return the entries of `weather` under the names that they get by their order, so that any may be left out."""
    count, entries = int(bool(plant.source.forecast or plant.source.power_forecasts)), []
    for entry in plant.source.weather:
        if isinstance(entry, WeatherFile) and (entry.forecast or entry.power_forecasts):
            count += 1
            entry = entry.model_copy(update={"name": entry.name or f"file{count}"})
        entries.append(entry)
    return entries


def _load(described: Plant, site: Site) -> Content:
    data = load_recent(described, site)
    return Content(Readings.of(data.measured), data.file_runs)


def _piecewise(described: Plant, site: Site, content: Content, since: int) -> Content:
    """Read the meter and each weather file by itself, so that one that is broken holds up no other."""

    def with_only(*entries: WeatherEntry) -> Plant:
        source = described.source.model_copy(update={"weather": entries})
        return described.model_copy(update={"source": source, "timezone": described.timezone or site.timezone})

    files = [entry for entry in named_weather(described) if isinstance(entry, WeatherFile)]
    separate = [file for file in files if file.path not in (None, described.path)]
    if separate:
        with suppress(Exception):
            own = _load(with_only(*(file for file in files if file not in separate)), site)
            content = Content(own.measured, {**content.runs, **own.runs})
    grid = Grid.of(site)
    cell = (since - grid.phase) // grid.step
    for file in separate:
        with suppress(Exception):
            # Others' power is in the unit of the meter's, which is not known without it.
            alone = with_only(file.model_copy(update={"power_forecasts": {}}))
            stations = list(read_stations(alone, site.interval_label, units.POWER["kW"]))
            runs = forecast_sources(stations, grid, range(cell, cell + 1), perfect=False, findings=[])
            content = content._replace(runs={**content.runs, **runs})
    return content


def _repeats(new: Content, old: Content, site: Site) -> bool:
    """The last measured steps are not compared: they may have been read before all their samples were there."""
    first = int(old.measured.time[0])
    count = max((old.newest() - first) // site.step_seconds - 1, 0)
    before, after = (content.measured.on(first, site.step_seconds, count) for content in (old, new))
    return (
        new.newest() >= old.newest()
        and all((np.isclose(after.get(name, np.nan), v) | np.isnan(v)).all() for name, v in before.items())
        and all(name in new.runs and rows.index.isin(new.runs[name].index).all() for name, rows in old.runs.items())
    )
