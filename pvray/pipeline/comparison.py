"""Runs side by side, and another forecaster beside them, on the targets that they all have."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pvray.bundle.run_folder import RunFolder
from pvray.errors import UserError
from pvray.evaluation.differences import FEWEST_DAYS, differences
from pvray.evaluation.scores import ROUTER
from pvray.evaluation.vendor import vendor_forecast
from pvray.features.timeline import seconds
from pvray.site import Site
from pvray.sky import DAYLIGHT_ELEVATION, sky
from pvray.values import zone

_TARGET = ["plant", "issued_at", "time"]
_OTHER_TRUTH = 0.001  # of capacity, on average


class _Tested(NamedTuple):
    name: str
    keys: dict[str, Any]
    """Its experiment's, by their dotted names."""
    sites: dict[str, Site]
    rows: pd.DataFrame


def compare(places: Sequence[str], against: str | None) -> dict[str, Any]:
    if len(places) + bool(against) < 2 or not places:
        raise UserError("There is nothing to compare. Give two runs, or one and --against FILE.")
    first, *others = runs = [_tested(place) for place in places]
    targets, warnings = _in_daylight(first), []
    forecasts = [targets.pop("forecast_kw")]
    for run in others:
        _check_grids(first, run)
        own = targets[_TARGET].merge(run.rows, how="left", on=_TARGET)
        if own["forecast_kw"].isna().all():
            raise UserError(f"{run.name} and {first.name} {_why_apart(run, first)}")
        if ((own["actual_kw"] - targets["actual_kw"]).abs() / targets["capacity_kw"]).mean() > _OTHER_TRUTH:
            warnings.append(f"{run.name} has other measurements than {first.name}, whose are taken as the truth.")
        forecasts.append(own["forecast_kw"])
    if against:
        kw, said = vendor_forecast(against, targets[pd.concat(forecasts, axis=1).notna().all(axis=1)], first.sites)
        forecasts.append(kw.reindex(targets.index))
        warnings += said

    errors = (
        100 * (np.column_stack(forecasts) - targets[["actual_kw"]].to_numpy()) / targets[["capacity_kw"]].to_numpy()
    )
    if not (shared := np.isfinite(errors).all(axis=1)).any():
        raise UserError("No target is in all of these at once. Compare them in pairs.")
    targets = targets[shared]
    if (days := targets["day"].nunique()) < FEWEST_DAYS:
        warnings.append(f"An interval takes {FEWEST_DAYS} shared days, and there are {days}.")
    described = [{"name": run.name, "differs": _differing(first.keys, run.keys)} for run in runs]
    described += [{"name": against, "differs": {}}] if against else []
    scores = differences(errors[shared], targets["plant"], targets["day"])
    return {
        "plants": sorted(targets["plant"].unique()),
        "days": [str(day) for day in sorted(targets["day"].unique())],
        "targets": len(targets),
        "runs": [run | own for run, own in zip(described, scores, strict=True)],
        "warnings": warnings,
    }


def _tested(place: str) -> _Tested:
    folder = RunFolder.of(place)
    experiment = folder.record().experiment
    folder.leaderboard()
    rows = folder.backtest.read_parquet(
        columns=[*_TARGET, "forecast_kw", "actual_kw"], filters=[("model", "=", ROUTER)]
    )
    rows = rows.dropna().astype({"plant": str, "issued_at": "datetime64[s, UTC]", "time": "datetime64[s, UTC]"})
    sites = {plant: record.site for plant in rows["plant"].unique() if (record := folder.ingested(plant))}
    keys = experiment.model_dump(mode="json")
    keys["plants"] = {plant.pop("id"): plant for plant in keys["plants"]}
    return _Tested(place, dict(_flat(keys)), sites, rows)


def _in_daylight(run: _Tested) -> pd.DataFrame:
    """Return the rows that the leaderboard scores, each with its local `day` and the plant's `capacity_kw` then."""
    parts = []
    for plant, rows in run.rows.groupby("plant"):
        site, time = run.sites[str(plant)], seconds(rows["time"])
        steps = (time - time.min()) // site.step_seconds
        middle = rows["time"] + pd.Timedelta(seconds=site.seconds_to_middle)
        rows = rows.assign(
            day=middle.dt.tz_convert(zone(site.timezone)).dt.date, capacity_kw=site.capacity_kw * site.stated_size(time)
        )
        parts.append(rows[sky(site, int(time.min()), int(steps.max()) + 1).elevation[steps] > DAYLIGHT_ELEVATION])
    return pd.concat(parts, ignore_index=True)


def _check_grids(first: _Tested, run: _Tested) -> None:
    for plant in first.sites.keys() & run.sites.keys():
        one, other = (
            f"{each.sites[plant].step_seconds / 60:g} min, {each.sites[plant].interval_label}" for each in (first, run)
        )
        if one != other:
            raise UserError(
                f"{plant} has steps of {one} in {first.name}, and of {other} in {run.name}. Their errors cannot be "
                "compared. Train both with the same task.resolution."
            )


def _why_apart(run: _Tested, first: _Tested) -> str:
    if not run.sites.keys() & first.sites.keys():
        return f"share no plant: they have, for one, {min(run.sites)} and {min(first.sites)}. Give a plant the same id."
    if not run.rows["time"].isin(first.rows["time"]).any():
        one, other = (f"{each.rows['time'].min():%F} to {each.rows['time'].max():%F}" for each in (run, first))
        return f"share no days: they were tested on {one} and on {other}. Give them the same task.test_from."
    return "issue their forecasts at other times. Give them the same task."


def _flat(keys: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in keys.items():
        yield from _flat(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(prefix + key, value)]


def _differing(first: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, list[Any]]:
    return {key: [first.get(key), own.get(key)] for key in {**first, **own} if first.get(key) != own.get(key)}
