"""The router under each trouble, beside runs that were trained without the input that the trouble takes.

PVRAY_DATA=FOLDER python benchmarks/fleets/troubles.py runs/troubles [--task pvod-day] [--families ...]

The runs that were trained without an input blend all their members. No forecast is adapted.
"""

import argparse
from pathlib import Path

import pandas as pd
from runs import experiment_of, trained

from pvray.evaluation.trouble_scores import NO_TROUBLE, trouble_scores, trouble_sums
from pvray.experiment import Experiment
from pvray.experiment.learning import Routing

FAMILIES = ["lightgbm", "extra-trees", "nbeats", "nhits", "mlp", "catboost", "physical"]
_FORECASTS_OF_A_PLANT = 200


def scores(experiment: Experiment, out: Path) -> pd.DataFrame:
    bundle, dataset = trained(experiment, out)
    windows = (dataset.test(dataset.timeline(plant)) for plant in dataset.sample)
    return trouble_scores(pd.concat(trouble_sums(bundle.ensemble, own, _FORECASTS_OF_A_PLANT) for own in windows))


def without_weather(experiment: Experiment) -> Experiment:
    none = {"forecast": {}, "weather": (), "power_forecasts": {}}
    plants = (plant.model_copy(update={"source": plant.source.model_copy(update=none)}) for plant in experiment.plants)
    return experiment.model_copy(update={"plants": tuple(plants)})


def main(out: Path, task: str, families: list[str]) -> None:
    print(scores(experiment_of(task, families), out / "whole").round(2).to_string(index=False), flush=True)
    references = {
        "without-weather": without_weather(experiment_of(task, families)),
        "without-recent-power": experiment_of(task, families, recent_power=False),
    }
    for name, experiment in references.items():
        table = scores(experiment.model_copy(update={"router": Routing(policy="shrunk")}), out / name)
        nmae, nrmse, picp = table.set_index("trouble").loc[NO_TROUBLE, ["nmae", "nrmse", "picp"]]
        print(f"Trained {name}: {nmae:.2f} / {nrmse:.2f}, and the band covers {picp:.1f}%", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--task", default="pvod-day")
    parser.add_argument("--families", nargs="+", default=FAMILIES)
    main(**vars(parser.parse_args()))
