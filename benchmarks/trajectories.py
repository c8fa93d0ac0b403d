"""How well trajectories describe whole days: `python benchmarks/trajectories.py OUT [TASK...]`.

Each task is run in this process with `physical` and `lightgbm` at their defaults, and its test period is scored.

- Coverage: how often the measured energy lies between the 5th and 95th percentiles of 500 trajectories' energies.
  `band` is the same for the band that the run wrote to `totals.parquet`, which needs a forecast of the whole day.
- Variogram score of order 0.5 (Scheuerer and Hamill 2015), over all pairs of a forecast's daylight targets, in
  % of capacity. For the plants `together`, the pairs are of all their targets on the hour. Lower is better.

A day is scored by the first forecast that has the most of its daylight, if all of those targets were measured.
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from fleets.runs import experiment_of, run_until

import pvray
from pvray.bundle.manifest import Manifest
from pvray.bundle.store import Bundle
from pvray.features.timeline import seconds
from pvray.forecasting.totals import quantile_column
from pvray.forecasting.trajectories import Steps, trajectories_of
from pvray.sky import DAYLIGHT_ELEVATION, sky

COUNT = 500


def days_of(table: pd.DataFrame, manifest: Manifest, plant: str) -> Iterator[tuple[Steps, np.ndarray]]:
    """Yield a forecast for each day, with that day's daylight targets marked."""
    site, columns = manifest.plants[plant].site, [quantile_column(level) for level in manifest.task.quantiles]
    time = seconds(table["time"])
    rows = (time - time.min()) // site.step_seconds
    table = table.assign(
        is_light=sky(site, int(time.min()), int(rows.max()) + 1).elevation[rows] > DAYLIGHT_ELEVATION,
        day=table["time"].dt.tz_convert(site.timezone).dt.date,
    )
    forecasts = dict(list(table.groupby("issued_at")))
    for day, counts in table.groupby(["day", "issued_at"])["is_light"].sum().groupby("day"):
        own = forecasts[counts.idxmax()[1]]
        light = (own["is_light"] & (own["day"] == day)).to_numpy()
        if light.any() and own["actual_kw"][light].notna().all():
            numbers = (own[name].to_numpy(float) for name in ("forecast_kw", columns, "actual_kw"))
            yield Steps(site, seconds(own["issued_at"]), seconds(own["time"]), *numbers), light


def variogram_score(drawn: np.ndarray, actual: np.ndarray) -> float:
    first, second = np.triu_indices(len(actual), 1)
    drawn = drawn.astype(np.float32).T.copy()
    expected = np.sqrt(np.abs(drawn[first] - drawn[second])).mean(axis=1)
    return float(np.mean((np.sqrt(np.abs(actual[first] - actual[second])) - expected) ** 2))


def scores(drawn: np.ndarray, actual: np.ndarray, random: np.random.Generator) -> dict[str, float]:
    """Shuffling each target's values makes independent draws from the very same distributions."""
    independent = random.permuted(drawn, axis=0)
    row = {}
    for name, values in (("", drawn), (" independent", independent)):
        low, high = np.quantile(values.sum(axis=1), [0.05, 0.95])
        row[f"coverage{name}"] = 100.0 * (low <= actual.sum() <= high)
        row[f"variogram{name}"] = variogram_score(values, actual)
    return row


def measure(run: pvray.Run, manifest: Manifest) -> pd.DataFrame:
    random, rows, by_issue = np.random.default_rng(0), [], {}
    for plant, table in run.backtest().query("model == 'router'").groupby("plant", observed=True):
        for steps, light in days_of(table, manifest, plant):
            kw = trajectories_of(steps, manifest.task.quantiles, manifest.totals.dependence, COUNT)
            percent = 100 / steps.site.capacity_kw
            rows.append({"of": "plants"} | scores(percent * kw[:, light], percent * steps.actual[light], random))
            by_issue.setdefault(steps.issued_at[0], []).append((steps, light, kw))
    for parts in by_issue.values():
        if not 1 < len(parts) == len(manifest.plants):
            continue
        percent = 100 / sum(steps.site.capacity_kw for steps, _, _ in parts)
        light = np.all([light for _, light, _ in parts], axis=0)
        kw, actual = sum(kw for _, _, kw in parts), sum(steps.actual for steps, _, _ in parts)
        rows.append({"of": "total"} | scores(percent * kw[:, light], percent * actual[light], random))
        hourly = light & (parts[0][0].time % 3600 == 0)
        kw = np.hstack([100 / steps.site.capacity_kw * kw[:, hourly] for steps, _, kw in parts])
        actual = np.hstack([100 / steps.site.capacity_kw * steps.actual[hourly] for steps, _, _ in parts])
        together = scores(kw, actual, random)
        rows.append({"of": "together"} | {name: value for name, value in together.items() if "variogram" in name})
    by_kind = pd.DataFrame(rows).groupby("of")
    return by_kind.mean().assign(days=by_kind.size())


def bands(run: pvray.Run) -> pd.Series:
    table = run.totals().dropna().query("actual_kwh + forecast_kwh > 0")
    is_inside = table["actual_kwh"].between(table["q0.05"], table["q0.95"])
    return 100 * is_inside.groupby([table["name"].where(table["name"] == "all", "plants"), table["span"]]).mean()


if __name__ == "__main__":
    for task in sys.argv[2:] or ("pvod-day", "heftcom"):
        out = Path(sys.argv[1], task)
        experiment = experiment_of(task, ["physical", "lightgbm"]).model_copy(update={"groups": {"all": ("*",)}})
        run_until("backtest", experiment, out)
        run, manifest = pvray.Run(out), Bundle.open(out).manifest
        print(task, manifest.totals.dependence, measure(run, manifest).round(3).to_string(), sep="\n")
        print("band", bands(run).round(1).to_dict(), flush=True)
