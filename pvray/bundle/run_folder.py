"""Where things lie in a run folder, and the records that the stages leave there."""

import os
from dataclasses import dataclass
from io import BytesIO

import pandas as pd

from pvray.bundle.blobs import Blobs
from pvray.bundle.upgrades import upgrade_plant_record, upgrade_trial
from pvray.data.plant import Finding
from pvray.data.site.size_changes import SizeRecord
from pvray.errors import UserError
from pvray.evaluation.neighbour_gain import NeighbourGain
from pvray.evaluation.scores import Scores
from pvray.evaluation.trials import Trial
from pvray.experiment import Experiment
from pvray.experiment.source import Conventions
from pvray.features.neighbours.clearness import Clearness
from pvray.features.timeline import Readings, Timeline, seconds
from pvray.models.member import Recipe
from pvray.site import Site
from pvray.storage import Location, partition
from pvray.values import Value

FORMAT = 3


class Ingested(Value):
    """One plant after ingest. Times are seconds since 1970."""

    format: int = FORMAT
    key: str
    """Of all that went in, which tells a second run whether the plant changed."""
    data_hash: str
    learned_until: int
    site: Site
    observed: tuple[str, ...]
    forecast: tuple[str, ...]
    perfect_weather: bool
    has_runs: bool
    first: int
    last: int
    """The first and last stamps with a measured power."""
    rows: int
    valid_rows: int
    findings: tuple[Finding, ...]
    sources: tuple[str, ...] = ()
    sizes: SizeRecord = SizeRecord()
    conventions: tuple[Conventions, ...] = ()
    fleet_share: float | None = None
    """Set where its effective capacity is not its own, but this share of the stated one."""


class RunRecord(Value):
    format: int = FORMAT
    experiment: Experiment
    study: str = ""
    """Names the folder of the present search. It changes with the data."""
    starts: tuple[Recipe, ...] = ()
    """The winners of the search before it, which it tries first."""
    skipped: dict[str, str] = {}
    """Plants that could not be used, with the reason."""


@dataclass(frozen=True)
class RunFolder:
    root: Location

    @classmethod
    def of(cls, place: str | os.PathLike[str] | Location) -> "RunFolder":
        return cls(Location.of(place))

    def record(self) -> RunRecord:
        file = self.root / "run.json"
        if not file.exists():
            raise UserError(f"{self.root}: this is not a run folder. Make one with `pvray run EXPERIMENT --out RUN`.")
        try:
            content = file.read_json()
            if content["format"] > FORMAT:
                raise UserError(f"{file} was written by a newer pvray. Upgrade pvray.")
            return RunRecord.model_validate(content)
        except (ValueError, KeyError, TypeError):
            raise UserError(f"{file} is damaged. Restore it, or choose another --out.") from None

    def keep(self, record: RunRecord) -> None:
        (self.root / "run.json").write_json(record.model_dump(mode="json") | {"format": FORMAT})

    def timeline(self, plant: str) -> Location:
        return self.root / "data" / partition(plant) / "part.parquet"

    def weather_runs(self, plant: str) -> Location:
        return self.root / "weather" / partition(plant) / "part.parquet"

    def read_timeline(self, plant: Ingested) -> Timeline:
        table = self.timeline(plant.site.id).read_parquet()
        columns = {str(name): table[name].to_numpy() for name in table.columns.drop("time")}
        runs = Readings.of(self.weather_runs(plant.site.id).read_parquet()) if plant.has_runs else None
        return Timeline(plant.site, int(seconds(table["time"][:1])[0]), columns, runs, plant.sizes)

    def read_clearness(self, site: Site) -> Clearness:
        """Return what a plant's meter tells its neighbours."""
        table = self.timeline(site.id).read_parquet(columns=["time", "measured.power_kw"])
        measured = Readings.of(table.set_index("time").set_axis(["power_kw"], axis=1))
        return Clearness.of(site, measured, (int(measured.time[0]), int(measured.time[-1])))

    def plant_record(self, plant: str) -> Location:
        return self.root / "plants" / f"{partition(plant)}.json"

    def ingested(self, plant: str) -> Ingested | None:
        file = self.plant_record(plant)
        if not file.exists():
            return None
        record = file.read_json()
        upgrade_plant_record(record)
        return Ingested.model_validate(record)

    def study(self, key: str) -> Location:
        return self.root / "search" / key

    def trials(self, study: str) -> list[Trial]:
        trials = [file.read_json() for file in (self.study(study) / "trials").children()]
        for trial in trials:
            upgrade_trial(trial)
        return sorted(map(Trial.model_validate, trials), key=lambda trial: trial.number)

    def keep_trial(self, study: str, trial: Trial) -> None:
        (self.study(study) / "trials" / f"{trial.number:06}.json").write_bytes(trial.model_dump_json().encode())

    @property
    def cache(self) -> Location:
        """What the stages can compute again. It may be deleted once a run is done."""
        return self.root / "cache"

    @property
    def blobs(self) -> Blobs:
        return Blobs(self.cache / "files")

    @property
    def bundle(self) -> Location:
        return self.root / "bundle"

    @property
    def refitted(self) -> Location:
        """The bundle with its members fitted on all the data. Where there is one, it is what the run serves."""
        return self.root / "refitted"

    @property
    def backtest(self) -> Location:
        return self.root / "backtest.parquet"

    @property
    def totals(self) -> Location:
        return self.root / "totals.parquet"

    @property
    def weather_scores(self) -> Location:
        return self.root / "scores" / "weather.parquet"

    @property
    def trouble_sums(self) -> Location:
        return self.root / "scores" / "troubles.parquet"

    @property
    def neighbour_scores(self) -> Location:
        return self.root / "scores" / "neighbours.json"

    def neighbour_gain(self) -> NeighbourGain | None:
        """None if no plant has a neighbour, or if the task wants none."""
        file = self.neighbour_scores
        return NeighbourGain.model_validate(file.read_json()) if file.exists() else None

    def scores(self) -> Scores:
        return Scores(*((self.root / "scores" / f"{name}.parquet").read_parquet() for name in Scores._fields))

    def keep_scores(self, scores: Scores) -> None:
        for name, table in scores._asdict().items():
            (self.root / "scores" / f"{name}.parquet").write_parquet(table)

    def leaderboard(self) -> pd.DataFrame:
        file = self.root / "leaderboard.csv"
        if not file.exists():
            raise UserError(f"{self.root} has no backtest yet. Run `pvray run EXPERIMENT --out {self.root}` first.")
        return pd.read_csv(BytesIO(file.read_bytes()))
