"""Score single families before and after a search of their own.

python benchmarks/suite/tuning.py runs/suite oibc korea [--families nbeats,icial] [--draws 8]
"""

import argparse
from pathlib import Path

import pandas as pd
from kept import Kept
from scoring import TaskScores, markdown
from searching import searched_alone
from systems import adapted_peers
from tasks import TASKS, ingest_all
from threadpoolctl import threadpool_limits

from pvray.models.contract import Prediction
from pvray.models.levels import at_levels
from pvray.models.member import Recipe
from pvray.routing.finishing import CORE
from pvray.routing.objective import point_forecast


def finished(kept: Kept, recipe: Recipe) -> Prediction:
    point, quantiles = point_forecast(kept.test(recipe), kept.spec.levels, kept.experiment.router.minimise)
    return Prediction(point, at_levels(quantiles, kept.spec.levels, CORE))


def before_and_after(kept: Kept, family: str, draws: int) -> dict[str, str]:
    (winner,), trials = searched_alone(kept, family, draws)
    lowest = min((trial for trial in trials if trial.status == "completed"), key=lambda trial: trial.losses[-1])
    recipes = {"Defaults": kept.recipe(family), "The search's winner": winner, "Lowest validation loss": lowest.recipe}
    forecasts = adapted_peers(kept, {name: finished(kept, recipe) for name, recipe in recipes.items()})
    figures = TaskScores(kept.test_windows, forecasts).figures
    return {name: f"{row.nMAE:.2f} / {row.nRMSE:.2f}" for name, row in figures.iterrows()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("tasks", nargs="+", choices=TASKS)
    parser.add_argument("--families", default="nbeats,fsst-lstm,icial,fno-bilstm-nam")
    parser.add_argument("--draws", type=int, default=8)
    arguments = parser.parse_args()
    ingest_all(arguments.tasks, arguments.out)
    with threadpool_limits(1):
        for kept in (Kept(task, arguments.out) for task in arguments.tasks):
            rows = {name: before_and_after(kept, name, arguments.draws) for name in arguments.families.split(",")}
            print(markdown(pd.DataFrame(rows).T, kept.task), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
