"""The backtest stage: every model forecasts every test issue time, a plant per Ray Data task."""

import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from pvray.bundle.blobs import Blobs
from pvray.bundle.manifest import Manifest, StoredMember, checksum
from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.data.files.csv_safety import csv_safe
from pvray.errors import UserError
from pvray.evaluation.scores import HINDSIGHT, RANKED_BY, ROUTER, Scores, leaderboard
from pvray.evaluation.trouble_scores import trouble_sums
from pvray.evaluation.weather_skill import weather_skill
from pvray.experiment import Experiment
from pvray.experiment.learning import Markets
from pvray.features.timeline import stamps
from pvray.features.windows import Windows
from pvray.forecasting.totals import quantile_column
from pvray.models.contract import Prediction
from pvray.models.registry import BASELINES
from pvray.pipeline.dataset import Dataset
from pvray.pipeline.executors.contract import Executor
from pvray.pipeline.progress import Progress
from pvray.pipeline.rounding import backtest_step_kw, rounded
from pvray.pipeline.stages.rivals import RivalForecasts
from pvray.pipeline.stages.totals import backtest_totals
from pvray.pipeline.stages.train import stored_members
from pvray.storage import Location, parquet_encodings, partition

_ROW_GROUP = 100_000
_TROUBLED_FORECASTS = 300
_ZSTD_LEVEL = 6
_JOINED = "joined"
_NAMES = ["plant", "model", "name", "span"]


def backtest(
    experiment: Experiment, dataset: Dataset, bundle: Bundle, executor: Executor, progress: Progress
) -> pd.DataFrame:
    """Write `backtest.parquet`, `totals.parquet`, the scores and the leaderboard, and return the last."""
    folder, manifest = dataset.folder, bundle.manifest
    parts = folder.cache / "backtest" / checksum([bundle.version, experiment.markets.model_dump()])[:12]
    _clear_outdated(parts, folder)
    recipes = [member.recipe for member in manifest.members.values()]
    refits = {until: stored_members(recipes, dataset, until) for until in dataset.fit_times()[1:]}
    due = [
        _PlantBacktest(
            dataset.only(plant),
            manifest.about(plant),
            bundle.blobs,
            {
                until: {name: member.about(plant) for name, member in members.items()}
                for until, members in refits.items()
            },
            experiment.markets,
            max(_TROUBLED_FORECASTS // len(dataset.sample), 1) if plant in dataset.sample else 0,
            parts / partition(plant),
        )
        for plant in dataset.plants
        if not (parts / partition(plant) / "done").exists()
    ]
    for done, _ in enumerate(executor.map(_PlantBacktest.run, due), len(dataset.plants) - len(due) + 1):
        progress.advance(0.95 * done / len(dataset.plants), f"{done} of {len(dataset.plants)} plants")

    folders = [parts / partition(plant) for plant in dataset.plants]
    scored = [part for part in folders if (part / "metrics.parquet").exists()]
    if not scored:
        raise UserError("The test period has no valid power in daylight. Check task.test_from and task.test_until.")
    scores = Scores(*(pd.concat([(p / f"{name}.parquet").read_parquet() for p in scored]) for name in Scores._fields))
    board = _with_costs(leaderboard(scores, RANKED_BY[manifest.router.minimise]), manifest)
    _join_forecasts(parts, dataset, manifest)
    folder.keep_scores(scores)
    for out in (folder.weather_scores, folder.trouble_sums):
        if tables := [file.read_parquet() for part in scored if (file := part / out.name).exists()]:
            out.write_parquet(pd.concat(tables, ignore_index=True))
    (folder.root / "leaderboard.csv").write_bytes(csv_safe(board.round(5)).to_csv(index=False).encode())
    progress.advance(1, f"{len(dataset.plants)} plants")
    return board


def _clear_outdated(parts: Location, folder: RunFolder) -> None:
    """Remove the parts of other backtests, and those whose joined forecasts have been deleted."""
    for other in parts.parent.children():
        if other != parts:
            other.remove()
    if (parts / _JOINED).exists() and not (folder.backtest.exists() and folder.totals.exists()):
        parts.remove()


def _join_forecasts(parts: Location, dataset: Dataset, manifest: Manifest) -> None:
    """Move the plants' forecasts into `backtest.parquet`, and add them up as `totals.parquet`."""
    files = {
        plant: file for plant in dataset.plants if (file := parts / partition(plant) / "forecasts.parquet").exists()
    }
    if not (parts / _JOINED).exists():
        _concatenate((rows for file in files.values() for rows in _row_groups(file)), dataset.folder.backtest)
        totals = backtest_totals(dataset, manifest.totals, files)
        tables = (pa.Table.from_pandas(table, _totals_schema(table), preserve_index=False) for table in totals)
        _concatenate(tables, dataset.folder.totals)
        (parts / _JOINED).write_bytes(b"")
    for file in files.values():
        file.remove()


@dataclass(frozen=True)
class _PlantBacktest:
    dataset: Dataset
    manifest: Manifest
    blobs: Blobs
    refits: Mapping[int, Mapping[str, StoredMember]]
    markets: Markets
    troubled_forecasts: int
    """How many are issued again under each trouble."""
    out: Location

    def run(self) -> None:
        (plant,) = self.dataset.plants
        windows = self.dataset.test(self.dataset.timeline(plant))
        if len(windows):
            bundle = Bundle(self.manifest, "", self.blobs)
            replay = RivalForecasts(bundle, windows, self.refits, self.dataset.folder)
            levels, step_kw = self.manifest.task.quantiles, backtest_step_kw(windows)
            tables = (_table(*each, levels, step_kw) for each in replay.forecasts())
            _concatenate(tables, self.out / "forecasts.parquet", level=1)
            if windows.scored().any():
                scores = replay.scores(self.markets)
                for name, table in scores._asdict().items():
                    (self.out / f"{name}.parquet").write_parquet(table)
                if len(sources := weather_skill(windows)):
                    (self.out / "weather.parquet").write_parquet(sources)
            served = windows[windows.issued_at < min(self.refits, default=np.inf)]  # by the bundle's own models
            if self.troubled_forecasts and served.scored().any():
                sums = trouble_sums(bundle.ensemble, served, self.troubled_forecasts)
                (self.out / "troubles.parquet").write_parquet(sums)
        (self.out / "done").write_bytes(b"")


def _table(
    windows: Windows, model: str, forecast: Prediction, levels: Sequence[float], step_kw: float | None
) -> pa.Table:
    present = windows.present()
    times = {"issued_at": stamps(windows.issued_at[np.nonzero(present)[0]]), "time": stamps(windows.time()[present])}
    values = {
        "forecast_kw": windows.in_kw(forecast.point)[present],
        "actual_kw": windows.in_kw(windows.truth())[present],
    }
    values |= zip(map(quantile_column, levels), windows.in_kw(forecast.quantiles)[present].T, strict=True)
    if (site := windows.sites[0]).availability:
        time = windows.time()[present]
        values |= {name: site.derated(time, kw).astype(kw.dtype) for name, kw in values.items() if name != "actual_kw"}
    if step_kw and model != ROUTER:
        values |= {name: rounded(kw, step_kw) for name, kw in values.items() if name != "actual_kw"}
    table = pd.DataFrame({"plant": windows.sites[0].id, "model": model, **times, **values})
    return pa.Table.from_pandas(table, preserve_index=False, nthreads=1)


def _row_groups(file: Location) -> Iterator[pa.Table]:
    filesystem, path = file.resolve()
    with pq.ParquetFile(path, filesystem=filesystem, pre_buffer=False) as content:  # or it holds the whole file
        for batch in content.iter_batches(_ROW_GROUP):
            yield pa.Table.from_batches([batch])


def _totals_schema(table: pd.DataFrame) -> pa.Schema:
    """A part without rows does not show which of its columns hold text."""
    return pa.schema(
        [("name", pa.string()), ("span", pa.string()), *pa.Schema.from_pandas(table.iloc[:, 2:], preserve_index=False)]
    )


def _concatenate(tables: Iterable[pa.Table], out: Location, level: int = _ZSTD_LEVEL) -> None:
    """Join tables into one file, holding one at a time."""
    with tempfile.TemporaryDirectory() as scratch:
        path, writer = Path(scratch, out.name), None
        for table in tables:
            writer = writer or _writer(path, table.schema, level)
            writer.write_table(table, row_group_size=_ROW_GROUP)
        assert writer is not None
        writer.close()
        with path.open("rb") as content:
            out.write_chunks(iter(lambda: content.read(1 << 24), b""))


def _writer(path: Path, schema: pa.Schema, level: int) -> pq.ParquetWriter:
    options: dict[str, Any] = {"use_dictionary": _NAMES, "column_encoding": parquet_encodings(schema)}
    if "max_rows_per_page" in signature(pq.ParquetWriter).parameters:  # a longer page has more repeats to find
        options["max_rows_per_page"] = _ROW_GROUP
    return pq.ParquetWriter(path, schema, compression="zstd", compression_level=level, **options)


def _with_costs(board: pd.DataFrame, manifest: Manifest) -> pd.DataFrame:
    members = manifest.members
    kinds = dict.fromkeys(members, "standby") | dict.fromkeys(manifest.router.members, "member")
    kinds |= dict.fromkeys(BASELINES, "baseline") | {ROUTER: "router", HINDSIGHT: "bound"}
    board.insert(1, "kind", board["model"].map(kinds).fillna("policy"))
    perfect = any(plant.perfect_weather for plant in manifest.plants.values())
    return board.assign(
        parameters=board["model"].map({name: sum(m.parameters for m in members[name].models()) for name in members}),
        fit_seconds=board["model"].map({name: sum(m.fit_seconds for m in members[name].models()) for name in members}),
        covers="daylight",
        weather="perfect (observed)" if perfect else "forecast" if manifest.spec.layout.forecast else "none",
    )
