"""Leave out each plant in turn, and forecast it as a new plant with five days of history and with none.

PVRAY_DATA=FOLDER python benchmarks/fleets/new_plants.py runs/new-plants [--task pvod-day] [--families ...]
"""

import argparse
from pathlib import Path

import numpy as np
from runs import errors, experiment_of, pair, routed, trained

from pvray.bundle.store import Bundle
from pvray.experiment.plants import Plant
from pvray.features.schedule import DAY
from pvray.features.timeline import Timeline
from pvray.features.windows import Windows
from pvray.forecasting.forecaster import answer_alone
from pvray.forecasting.new_plants import new_site
from pvray.forecasting.request import Request
from pvray.models.contract import Prediction
from pvray.routing.finishing import CORE
from pvray.sources.training import from_timeline


def as_new(bundle: Bundle, plant: Plant, timeline: Timeline, windows: Windows, days: int) -> Prediction:
    """Ask for each window as a client would, with only the last `days` of history."""
    site = new_site(bundle.manifest, plant.model_dump(exclude={"path", "source"}))
    kept = from_timeline(timeline)
    measured, weather = kept.measured, kept.weather
    point, quantiles = np.zeros(windows.rows.shape), np.zeros((*windows.rows.shape, len(CORE)))
    for at, now in enumerate(windows.issued_at.tolist()):
        history = measured.where((measured.time > now - days * DAY) & (measured.time <= now))
        forecast = answer_alone(bundle, Request(site, now, history, weather, quantiles=CORE))
        steps = len(forecast.seconds)
        point[at, :steps], quantiles[at, :steps] = forecast.forecast_kw, np.transpose([*forecast.quantiles.values()])
    return Prediction(point / site.capacity_kw, quantiles / site.capacity_kw)


def covered(windows: Windows, forecast: Prediction) -> float:
    truth, (low, _, high) = windows.truth(), np.moveaxis(forecast.quantiles, -1, 0)
    return float(((low <= truth) & (truth <= high))[windows.scored()].mean())


def main(out: Path, task: str, families: list[str]) -> None:
    experiment = experiment_of(task, families)
    whole, dataset = trained(experiment, out / "all")
    print(
        "| Plant | Trained on | New, five days | Against that | Band | New, no history | Band |", "|---" * 7, sep="\n"
    )
    table = []
    for plant in experiment.plants:
        others = tuple(other for other in experiment.plants if other is not plant)
        bundle, _ = trained(experiment.model_copy(update={"plants": others}), out / plant.id)
        timeline = dataset.timeline(plant.id)
        windows = dataset.test(timeline)
        five_days, none = (as_new(bundle, plant, timeline, windows, days) for days in (5, 0))
        scores = [errors(windows, forecast.point) for forecast in (routed(whole, windows), five_days, none)]
        table.append([*scores, [covered(windows, five_days), covered(windows, none)]])
        show(plant.id, *np.array(table[-1]))
    show("Mean", *np.mean(table, axis=0))


def show(name: str, seen: np.ndarray, five_days: np.ndarray, none: np.ndarray, bands: np.ndarray) -> None:
    change = pair(five_days / seen - 1, "+.1%")
    cells = [name, pair(seen), pair(five_days), change, f"{bands[0]:.1%}", pair(none), f"{bands[1]:.1%}"]
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--task", default="pvod-day")
    parser.add_argument("--families", nargs="+", default=["lightgbm", "extra-trees", "nbeats"])
    main(**vars(parser.parse_args()))
