"""Another forecaster's file. It is scored as it was delivered, so what looks wrong is refused and never mended."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pvray.cells.listing import read_listing
from pvray.errors import UserError
from pvray.site import Site
from pvray.storage import Location

_ZONED = r"\d:\d\d(?::\d\d(?:\.\d+)?)? ?(?:Z|[+-]\d\d(?::?\d\d)?)$"
_LIKELY_ENERGY = (0.4, 2.5)  # of the measured
_MOST_SHIFT_SECONDS = 14 * 3600
_CLEARLY_BETTER = 0.85  # of the error without a shift


def vendor_forecast(path: str, targets: pd.DataFrame, sites: Mapping[str, Site]) -> tuple[pd.Series, list[str]]:
    """Return the file's kW for each of `targets`, NaN where it has none, and any warnings.

    Where the file has issue times, a target gets the newest forecast that was out at its own issue time.
    """
    table, warnings = _read(path, list(sites)), []
    for plant, own in table.groupby("plant"):
        _check(path, own, targets[targets["plant"] == plant], sites[str(plant)])
    if "issued_at" not in table:
        table["issued_at"] = targets["issued_at"].min()
        warnings.append(f"{path} has no issued_at, so nothing shows that it looked as far ahead as the runs.")
    ours, theirs = (each.sort_values("issued_at") for each in (targets.reset_index(), table))
    kw = pd.merge_asof(ours, theirs, on="issued_at", by=["plant", "time"]).set_index("index")["forecast_kw"]
    if kw.isna().all():
        raise UserError(
            f"{path}: it has no forecast that was out in time for any of the runs' targets, which are issued from "
            f"{targets['issued_at'].min():%Y-%m-%d %H:%M} to {targets['issued_at'].max():%Y-%m-%d %H:%M} UTC. "
            "Give a file for that period, or train with the other forecaster's issue times."
        )
    if lacking := int(kw.isna().sum()):
        warnings.append(f"{path} lacks {lacking:,} of {len(kw):,} targets, which are left out for all.")
    return kw, warnings


def _read(path: str, plants: list[str]) -> pd.DataFrame:
    file = Location.of(path)
    if not file.exists() or file.is_folder():
        raise UserError(f"--against {path}: no such file. Check the path.")
    text = pd.DataFrame(read_listing(path, file.read_bytes())).rename(columns=lambda name: name.strip().lower())
    if "plant" not in text and len(plants) == 1:
        text["plant"] = plants[0]
    if missing := [name for name in ("plant", "time", "forecast_kw") if name not in text]:
        raise UserError(f"{path}: it has no column {missing[0]}. Give plant, time, forecast_kw and any issued_at.")
    if not text["plant"].isin(plants).any():
        raise UserError(f"{path}: it has none of the runs' plants. Use their ids, such as {plants[0]}.")

    text = text[text["plant"].isin(plants) & ~text["forecast_kw"].str.strip().str.lower().isin(["", "nan", "null"])]
    table = text[["plant"]].assign(
        forecast_kw=pd.to_numeric(text["forecast_kw"].str.replace(",", "."), errors="coerce")
    )
    if (unread := ~np.isfinite(table["forecast_kw"])).any():
        raise UserError(f"{path}: {text['forecast_kw'][unread].iloc[0]!r} is not a number of kW. Leave a gap empty.")
    for name in {"time", "issued_at"} & set(text):
        cells = text[name].str.strip()
        table[name] = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce").dt.as_unit("s")
        if (unread := table[name].isna() | ~cells.str.contains(_ZONED)).any():
            raise UserError(
                f"{path}: {cells[unread].iloc[0]!r} is not a time with a zone. Write it like 2026-06-01T10:00+02:00."
            )
    if (twice := table.drop(columns="forecast_kw").duplicated()).any():
        raise UserError(f"{path}: {text['time'][twice].iloc[0]} is there twice. Keep one, or give each its issued_at.")
    return table


def _check(path: str, table: pd.DataFrame, targets: pd.DataFrame, site: Site) -> None:
    forecast, actual = table.groupby("time")["forecast_kw"].mean(), targets.groupby("time")["actual_kw"].first()
    gaps = forecast.index.to_series().diff().dropna()
    if len(gaps) and (step := gaps.mode().iloc[0]) != site.step:
        raise UserError(
            f"{path}: {site.id} has steps of {step.total_seconds() / 60:g} min, and in the runs of "
            f"{site.step_seconds / 60:g}. Train with that task.resolution."
        )

    def shifted(seconds: int) -> pd.Series:
        return forecast.shift(seconds, freq="s").reindex(actual.index)

    known = shifted(0).notna()
    if not (measured := actual[known].sum()) > 0:
        return
    # A wrong zone moves energy out of daylight, so each shift is judged at its own best scale.
    steps = _MOST_SHIFT_SECONDS // site.step_seconds
    errors = {}
    for seconds in sorted((site.step_seconds * step for step in range(-steps, steps + 1)), key=abs):
        kw = shifted(seconds)[known].fillna(0)
        errors[seconds] = (kw * measured / (kw.sum() or 1) - actual[known]).abs().sum()
    if errors[best := min(errors, key=errors.__getitem__)] < _CLEARLY_BETTER * errors[0]:
        raise UserError(
            f"{path}: {site.id} fits its measurements far better {abs(best) / 3600:g} h "
            f"{'later' if best > 0 else 'earlier'}. Check the zone; the runs' interval label is {site.interval_label}."
        )
    if not _LIKELY_ENERGY[0] < (ratio := shifted(0).sum() / measured) < _LIKELY_ENERGY[1]:
        raise UserError(f"{path}: {site.id} has {ratio:.3g} times the measured energy. Give forecast_kw in kW.")
