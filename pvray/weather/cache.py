"""Rows that were fetched once, in the user's cache folder. A row that is there is never asked for again."""

import hashlib
import os
from pathlib import Path

import pandas as pd
import pyarrow as pa
from filelock import FileLock
from platformdirs import user_cache_path

from pvray.errors import UserError
from pvray.storage import Location
from pvray.weather.provider import DAY, ROW, Position, WeatherModel

_BLOCK = 91 * DAY


class RunCache:
    """One model's rows at one position, in a Parquet file for each quarter of a year."""

    def __init__(self, model: WeatherModel, position: Position) -> None:
        root = Path(os.environ.get("PVRAY_CACHE") or user_cache_path("pvray")).expanduser()
        identity = hashlib.sha256(model.identity.encode()).hexdigest()[:16]
        self._folder = root / "weather" / f"{model.name}-{identity}" / "{:g},{:g}".format(*position)
        self._variables = list(model.variables)

    def read(self, schedule: pd.DataFrame) -> pd.DataFrame:
        """Return those of the schedule's rows that are kept, with their values."""
        kept = [table for block in (schedule["time"] // _BLOCK).unique() if (table := self._block(block)) is not None]
        if not kept:
            return schedule[:0].reindex(columns=[*schedule, *self._variables])
        return schedule.merge(pd.concat(kept), on=ROW)

    def add(self, rows: pd.DataFrame) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with FileLock(self._folder / ".lock"):
                for block, new in rows[[*ROW, *self._variables]].groupby(rows["time"] // _BLOCK):
                    whole = pd.concat([self._block(block), new]).drop_duplicates(ROW)
                    Location.of(self._file(block)).write_parquet(whole.reset_index(drop=True))
        except OSError as error:
            raise UserError(f"{self._folder}: cannot keep the weather there ({error}). Set PVRAY_CACHE.") from None

    def _block(self, block: int) -> pd.DataFrame | None:
        """A damaged file counts as absent, so it is fetched again."""
        try:
            return pd.read_parquet(self._file(block))
        except (OSError, pa.ArrowException):
            return None

    def _file(self, block: int) -> Path:
        return self._folder / f"{block}.parquet"
