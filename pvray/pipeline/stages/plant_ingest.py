"""One plant's way from its sources to its timeline in the run folder."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from pvray import __version__
from pvray.bundle.manifest import Files, checksum
from pvray.bundle.run_folder import Ingested, RunFolder
from pvray.data.load import checked, fingerprint, load_recent, read_plant, read_power, relearned
from pvray.data.plant import Finding, PlantData
from pvray.data.plant_tables import PlantTables
from pvray.data.quality.screening import Screened
from pvray.data.quality.summary import size_findings, summarise
from pvray.data.resampling.merging import sources_apart
from pvray.data.site.size_changes import SizeRecord
from pvray.errors import UserError
from pvray.experiment.availability import with_availability
from pvray.experiment.cleaning import Cleaning
from pvray.experiment.plants import Plant
from pvray.experiment.task import Task
from pvray.features.columns import prefixed
from pvray.features.layout import FEATURE_SET
from pvray.features.sizes import with_sizes
from pvray.features.timeline import Readings, build_timeline, span_needed, stamps
from pvray.pipeline.history import default_test_from
from pvray.pipeline.stages.weather_fetch import fetched_runs
from pvray.pipeline.supplies import Continuation
from pvray.sources.contract import Span
from pvray.sources.merge import FOREVER, Known, known_at
from pvray.sources.provider import from_provider
from pvray.sources.tables import from_tables
from pvray.storage import Location
from pvray.weather.fetching import provider_of
from pvray.weather.provider import AGE

_OLD_RUN_HOURS = 20  # the newest run is younger than this for its first hours, and Previous Runs never is


@dataclass(frozen=True)
class PlantIngest:
    plant: Plant
    tables: PlantTables
    continuation: Continuation | None
    fetched: Files
    """Its provider's weather, in the run folder."""
    folder: RunFolder
    task: Task
    cleaning: Cleaning
    learn_until: int | None
    fleet_share: float | None = None
    """The fleet's usual effective capacity per stated kW, for a plant whose history does not show its own."""

    def on_this_node(self) -> "PlantIngest":
        return replace(self, plant=self.plant.relocated(lambda path: str(Location.of(path))))

    def span(self) -> Span:
        """Return the first and last stamp with a measured power."""
        if self.continuation:
            return self._span_of(Readings.of(self._continued(self.continuation).measured))
        _, output = read_power(self.plant, self.task.resolution, self.tables)
        cells = output.cells[np.isfinite(output.kw)]
        first, last = cells[[0, -1]] * output.grid.step + output.grid.phase
        return int(first), int(last)

    def run(self) -> Ingested:
        if self.continuation:
            data = self._with_availability(
                relearned(self.plant, self._continued(self.continuation), self._learn_until())
            )
            data_hash = checksum([int(pd.util.hash_pandas_object(t).sum()) for t in (data.measured, data.weather)])
            return self._write(checked(self.plant, data), data_hash)
        data_hash, earlier = fingerprint(self.plant, self.tables), self.folder.ingested(self.plant.id)
        if (
            earlier
            and earlier.key == self._key(data_hash)
            and self.learn_until in (None, earlier.learned_until)
            and self.fleet_share in (None, earlier.fleet_share)
        ):
            return earlier
        return self._write(checked(self.plant, self._first_read()), data_hash)

    def _first_read(self) -> PlantData:
        data = read_plant(self.plant, self.task.resolution, self._learn_until(), self.tables)
        data = self._with_availability(data)
        provided = from_provider(fetched_runs(self.folder, self.fetched), data.site)
        span = self._span_of(Readings.of(data.measured))
        known = known_at(FOREVER, [from_tables(data), provided], data.site, span, None)
        findings = list(data.findings)
        for model in (model for model, runs in provided.forecasts.items() if "ghi" not in runs):
            message = f"The weather model {model} has no irradiance for this plant's position and period."
            message += f" {provider_of(self.plant.source.providers[0]).why_empty()} Or name another model."
            findings.append(Finding(kind="no_weather", rows=len(data.measured), message=message))
        sources = sources_apart({**data.file_runs, **provided.forecasts})
        return replace(self._holding(data, known), sources=sources, findings=tuple(findings))

    def _continued(self, continuation: Continuation) -> PlantData:
        site, layout, sources = continuation
        sources = [*sources, from_provider(fetched_runs(self.folder, self.fetched), site)]
        data = PlantData(site, pd.DataFrame(), pd.DataFrame())
        try:
            if self.plant.path or self.plant.source.sql:
                data = load_recent(self.plant, site, self.tables)
                sources.append(from_tables(data))
        except UserError as error:
            message = f"Its tables could not be read, so it learns from what was kept of them. {error}"
            data = replace(data, findings=(Finding(kind="unread", rows=0, message=message),))
        known = known_at(FOREVER, sources, site, (site.phase_seconds, FOREVER), layout)
        return replace(
            self._holding(data, known),
            perfect_weather=self.plant.source.perfect_weather and bool(known.weather.columns),
            sources=tuple(name for name in layout.sources if f"ghi_{name}" in known.weather.columns),
            conventions=tuple(table.conventions for table in self.plant.tables if table.conventions),
        )

    def _with_availability(self, data: PlantData) -> PlantData:
        return replace(data, site=with_availability(data.site, self.plant.availability))

    def _holding(self, data: PlantData, known: Known) -> PlantData:
        """Put what is known in place of the tables' own readings, from the first measured power to the last."""
        first, last = self._span_of(known.measured)
        time = np.arange(first, last + 1, data.site.step_seconds)
        columns = known.measured.on(first, data.site.step_seconds, len(time))
        measured = pd.DataFrame({"power_kw": columns.pop("power_kw"), **columns}, stamps(time).rename("time"))
        weather = pd.DataFrame(dict(known.weather.columns), stamps(known.weather.time).rename("time"))
        if known.weather.issued_at is not None:
            weather["issued_at"] = stamps(known.weather.issued_at)
        return replace(data, measured=measured, weather=weather.sort_index(kind="stable"))

    def _span_of(self, measured: Readings) -> Span:
        with_power = measured.time[np.flatnonzero(np.isfinite(measured.columns.get("power_kw", [])))]
        if not len(with_power):
            raise UserError(f"Plant {self.plant.id} has no power values. Check source.power.")
        return int(with_power[0]), int(with_power[-1])

    def _learn_until(self) -> datetime | None:
        return None if self.learn_until is None else datetime.fromtimestamp(self.learn_until, UTC)

    def _key(self, data_hash: str) -> str:
        settings = (self.task.model_dump_json(), self.cleaning.model_dump_json())
        return checksum([__version__, FEATURE_SET, data_hash, self.fetched, *settings])

    def _write(self, data: PlantData, data_hash: str) -> Ingested:
        plant, folder = self.plant, self.folder
        site, measured, weather = data.site, Readings.of(data.measured), Readings.of(data.weather)
        if self.fleet_share:
            site = site.model_copy(update={"effective_kw": self.fleet_share * site.capacity_kw})
        first, last = self._span_of(measured)
        span = span_needed(site, self.task, self.cleaning, first, last + site.step_seconds)
        timeline, screened = build_timeline(site, measured, weather, span, self.cleaning)

        folder.plant_record(plant.id).remove()  # a record vouches for the tables, so it goes first and comes last
        grid = (timeline.start, site.step_seconds, len(timeline))
        columns = {"time": stamps(timeline.time), **prefixed("measured.", measured.on(*grid)), **timeline.columns}
        if weather.issued_at is None:
            columns |= prefixed("weather.", weather.on(*grid))
        else:
            folder.weather_runs(plant.id).write_parquet(data.weather)
        folder.timeline(plant.id).write_parquet(pd.DataFrame(columns))

        own = slice(*np.searchsorted(timeline.time, [first, last + 1]))
        sizes = with_sizes(timeline, SizeRecord(), last + site.step_seconds + site.seconds_to_arrive).sizes
        findings = summarise(data, Screened._make(part[own] for part in screened))
        learned_until = self.learn_until or default_test_from(np.array([[first, last]]))
        record = Ingested(
            key=self._key(data_hash),
            data_hash=data_hash,
            learned_until=learned_until,
            site=site,
            observed=tuple(name for name in measured.columns if name != "power_kw"),
            forecast=tuple(weather.columns),
            perfect_weather=data.perfect_weather,
            has_runs=weather.issued_at is not None,
            first=first,
            last=last,
            rows=(last - first) // site.step_seconds + 1,
            valid_rows=int(np.isfinite(screened.truth).sum()),
            sources=data.sources,
            conventions=data.conventions,
            sizes=sizes,
            fleet_share=self.fleet_share,
            findings=(*size_findings(site, sizes, last), *findings, *_older_weather(weather, learned_until, last)),
        )
        folder.plant_record(plant.id).write_bytes(record.model_dump_json().encode())
        return record


def _older_weather(weather: Readings, test_from: int, last: int) -> list[Finding]:
    """Say so where the provider had only older runs for the test period than a live service will read."""
    tested = weather.where((weather.time >= test_from) & (weather.time <= last))
    ages = tested.as_of(tested.time).columns.get(AGE, np.zeros(0))
    if not len(ages) or (share := np.mean(ages > _OLD_RUN_HOURS)) < 0.2:
        return []
    message = (
        f"For {share:.0%} of the test period the provider had only weather runs that were a day old or more. The live "
        "service reads the newest, so it should do better than this backtest, most of all for the next hours."
    )
    return [Finding(kind="older_weather", rows=int(share * len(ages)), message=message)]
