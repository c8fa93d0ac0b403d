"""Small experiments on made-up plants, written as a user would write them."""

import yaml

from tests.models.tiny import TINY
from tests.synthetic import make_site, make_table

TEST_FROM = "2024-04-02T00:00:00Z"
NO_SPECIALISTS = {"max_models": 2, "policy": "shrunk"}
"""A `router` for slow tests that are not about it, which halves their fits."""
SITES = (make_site("north", latitude=52.0), make_site("south", capacity_kw=50.0, limit_kw=50.0))


def write_experiment(folder, families=("lightgbm",), sites=SITES, change=lambda table: table, search=None, **keys):
    """Write a CSV per plant and `experiment.yaml`. `change` edits each table, and `keys` replace the file's."""
    folder.mkdir(parents=True, exist_ok=True)
    plants = []
    for seed, site in enumerate(sites):
        change(make_table(site, days=44, seed=seed)).to_csv(folder / f"{site.id}.csv")
        fields = {"id", "capacity_kw", "latitude", "longitude", "tilt", "azimuth", "timezone"}
        plants.append(site.model_dump(include=fields) | {"path": f"{site.id}.csv"})
    content = {
        "name": "made-up",
        "plants": plants,
        "source": {
            "time": "time",
            "interval_label": sites[0].interval_label,
            "power": {"column": "power_kw", "unit": "kW"},
            "observed": {"ghi": "ghi"},
            "forecast": {"ghi": "ghi_forecast", "temp_air": "temp_forecast"},
        },
        "task": {"every": "2h", "horizon": "4h", "test_from": TEST_FROM},
        "search": {
            "preset": "fast",
            "families": list(families),
            "trials": len(families),
            "settings": {family: TINY[family] | {"scope": "fleet"} for family in families},
        }
        | (search or {}),
        "training": {"folds": 2},
        "router": {"max_models": 2},
    }
    (folder / "experiment.yaml").write_text(yaml.safe_dump(content | keys))
    return folder / "experiment.yaml"
