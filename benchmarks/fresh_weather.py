"""The live error of the next six hours, with weather whose error grows with its age: python -m benchmarks.fresh_weather

One roof is trained on six weeks, and served for three more against the tests' stand-in for Open-Meteo. The weather's
error is 6% of the clear sky at a run's start, and grows by 8 points a day. `--previous-runs` trains on those alone.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import pvray
from tests.serving.support import local_client, make_app
from tests.synthetic import make_site
from tests.weather.standin import DAY, StandIn, made_up, true_table

SITE = make_site(interval_label="ending")
START = pd.Timestamp("2026-06-01T00:00Z")
TRUTH = true_table(SITE, "2026-04-10", 75)


def ageing(asked):
    return made_up(asked, error=0.06 + 0.08 * (asked.time - asked.run) / DAY)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--previous-runs", action="store_true")
    provider = {"provider": "open-meteo", "models": ["gfs_global"]}
    if parser.parse_args().previous_runs:
        provider["api"] = "previous_runs"
    with tempfile.TemporaryDirectory() as scratch, StandIn(ageing) as service:
        folder, now = Path(scratch), [START]
        os.environ.update(PVRAY_OPEN_METEO_URL=service.url, PVRAY_CACHE=str(folder / "cache"))
        TRUTH[:START].to_csv(folder / "roof.csv")
        plant = SITE.model_dump(include={"id", "capacity_kw", "latitude", "longitude", "tilt", "azimuth", "timezone"})
        experiment = {
            "plants": [plant | {"path": "roof.csv"}],
            "source": {"interval_label": "ending", "weather": [provider]},
            "task": {"every": "3h", "horizon": "6h"},
            "search": {"families": ["lightgbm", "physical"], "trials": 2, "preset": "fast"},
        }
        (folder / "experiment.yaml").write_text(yaml.safe_dump(experiment))
        pvray.run(folder / "experiment.yaml", folder / "run", until="train")

        errors = []
        app = make_app(folder / "run", state=folder, clock=lambda: now[0].timestamp(), live=True)
        with local_client(app) as http:
            for now[0] in pd.date_range(START + pd.Timedelta("2h"), periods=21 * 8, freq="3h"):
                TRUTH[: now[0]].to_csv(folder / "roof.csv")
                app.state.runs.schedules["run"].tick()
                answer = http.get("/v1/plants/roof/forecast").json()
                truth = TRUTH["power_kw"][pd.to_datetime(answer["time"])].to_numpy()
                errors += list((answer["forecast_kw"] - truth)[truth > 0] / SITE.capacity_kw)
    print(f"nMAE {100 * np.abs(errors).mean():.2f}, nRMSE {100 * np.sqrt(np.square(errors).mean()):.2f}")


if __name__ == "__main__":
    main()
