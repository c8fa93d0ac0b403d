"""Rows that were fetched once, in the user's cache folder."""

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
_FETCHED_AT = "fetched_at"
_SETTLING_SECONDS = DAY // 2
"""Until a late run arrives, the service gives the values of the one before in its place."""


class RunCache:
    """One model's rows at one position, in a Parquet file for each quarter of a year."""

    def __init__(self, model: WeatherModel, position: Position) -> None:
        root = Path(os.environ.get("PVRAY_CACHE") or user_cache_path("pvray")).expanduser()
        identity = hashlib.sha256(model.identity.encode()).hexdigest()[:16]
        self._folder = root / "weather" / f"{model.name}-{identity}" / "{:g},{:g}".format(*position)
        self._variables, self._is_by_run = list(model.variables), model.is_by_run

    def read(self, schedule: pd.DataFrame) -> pd.DataFrame:
        """Return those of the schedule's rows that are kept, with their values."""
        kept = [table for block in (schedule["time"] // _BLOCK).unique() if (table := self._block(block)) is not None]
        if not kept:
            return schedule[:0].reindex(columns=[*schedule, *self._variables, _FETCHED_AT])
        return schedule.merge(pd.concat(kept), on=ROW)

    def lacking(self, schedule: pd.DataFrame, now: float) -> pd.DataFrame:
        """Return those of the schedule's rows that are not kept, or are due to be asked for again.

        Nulls are, after a day, since the service restores what an incident has lost. So is a value that was fetched
        so soon that it may be an older run's, once it has settled.
        """
        kept = self.read(schedule)
        is_due = kept[self._variables].isna().all(axis=1) & ~(kept[_FETCHED_AT] > now - DAY)
        if not self._is_by_run:
            settled_at = kept["issued_at"] + _SETTLING_SECONDS
            is_due |= (kept[_FETCHED_AT] < settled_at) & (settled_at <= now)
        return pd.concat([schedule, kept.loc[~is_due, schedule.columns]]).drop_duplicates(ROW, keep=False)

    def add(self, rows: pd.DataFrame, now: float) -> None:
        """A value replaces the one that is kept, and a null does not."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with FileLock(self._folder / ".lock"):
                for block, new in rows[[*ROW, *self._variables]].groupby(rows["time"] // _BLOCK):
                    whole = pd.concat([self._block(block), new.assign(**{_FETCHED_AT: now})])
                    Location.of(self._file(block)).write_parquet(whole.groupby(ROW, as_index=False).last())
        except OSError as error:
            raise UserError(f"{self._folder}: cannot keep the weather there ({error}). Set PVRAY_CACHE.") from None

    def _block(self, block: int) -> pd.DataFrame | None:
        """A damaged file counts as absent, so it is fetched again."""
        try:
            return pd.read_parquet(self._file(block)).reindex(columns=[*ROW, *self._variables, _FETCHED_AT])
        except (OSError, pa.ArrowException):
            return None

    def _file(self, block: int) -> Path:
        return self._folder / f"{block}.parquet"
