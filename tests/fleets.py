"""A row of made-up plants over which the same clouds drift from west to east, an hour from one to the next."""

import numpy as np
import yaml
from scipy.signal import lfilter

from pvray.features.timeline import seconds
from pvray.sky import sky
from tests.experiments import write_experiment
from tests.synthetic import make_site, make_table

SITES = tuple(make_site(f"roof{at}", longitude=11 + 0.4 * at) for at in range(4))


def fleet_table(site, hours_downwind):
    table = make_table(site, days=44)[["power_kw"]]
    clouds = lfilter([0.7], [1, -0.7], np.random.default_rng(0).normal(size=len(table) + 24))
    clearness = np.clip(0.6 + 0.25 * clouds, 0.1, 1)[24 - hours_downwind :][: len(table)]
    clear_poa = sky(site, int(seconds(table.index)[0]), len(table)).clear_poa
    return table.assign(power_kw=(site.capacity_kw * 0.9 * clearness * clear_poa / 1000).round(4))


def write_fleet(folder, change=lambda site, table: table, families=("lightgbm",), task=None, **keys):
    """Write the fleet, without weather, and return its experiment file. `change` edits each plant's table."""
    experiment = write_experiment(folder, families, SITES, **keys)
    for at, site in enumerate(SITES):
        change(site, fleet_table(site, at)).to_csv(folder / f"{site.id}.csv")
    content = yaml.safe_load(experiment.read_text())
    del content["source"]["observed"], content["source"]["forecast"]
    content["task"] |= {"every": "1h", "horizon": "2h", **(task or {})}
    content["plants"][0]["source"] = {"latency": "1h"}
    experiment.write_text(yaml.safe_dump(content))
    return experiment
