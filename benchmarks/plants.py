"""Late measurements and a tracker, on real plants, with lightgbm and physical at their defaults.

PVRAY_DATA=... python benchmarks/plants.py [latency] [tracker]
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
import yaml

import pvray
from pvray.cluster.launch import connect

EXPERIMENTS = Path(__file__).parent.absolute() / "experiments"
FAMILIES = ("lightgbm", "physical")


def run(task: str, out: Path, source=None, plant=None, families=FAMILIES, **keys) -> pvray.Run:
    """Run a benchmark task with more keys for its source, its plants and the experiment."""
    content = yaml.safe_load((EXPERIMENTS / f"{task}.yaml").read_text()) | keys
    content["source"] |= source or {}
    for entry in content["plants"]:
        entry |= (plant or {}) | ({"table": str(EXPERIMENTS / entry["table"])} if "table" in entry else {})
    (file := out.with_suffix(".yaml")).write_text(yaml.safe_dump(content))
    return pvray.run(file, out, families=families, trials=len(families), preset="fast", until="backtest")


def scores(result: pvray.Run, model: str = "router") -> str:
    row = result.leaderboard().set_index("model").loc[model]
    return f"nMAE {row.nmae:.3f}, nRMSE {row.nrmse:.3f}"


def latency(folder: Path) -> None:
    for name in ("0min", "1h"):
        result = run("pvod-4h", folder / f"latency-{name}", {"latency": name})
        metrics = pd.read_parquet(f"{result.path}/scores/metrics.parquet").query(
            "model == 'router' and by == 'lead_hours'"
        )
        print(
            f"latency {name}: {scores(result)}; nMAE by hour {metrics.groupby('group').nmae.mean().round(3).to_dict()}"
        )


def tracker(folder: Path) -> None:
    for name in ("fixed", "single_axis", "dual_axis"):
        plant = {} if name == "fixed" else {"arrays": [{"tracking": name}]}
        for sky, source in (("no forecast", {}), ("observed sky", {"perfect_weather": True})):
            result = run("dkasc-1a", folder / f"{name}-{len(source)}", source, plant, ["physical"])
            print(f"physical as {name}, {sky}: {scores(result, 'physical')}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (latency, tracker)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    chosen = [parts[name] for name in parser.parse_args().parts]
    with tempfile.TemporaryDirectory() as scratch, connect(None, Path(scratch, "ray.log")):
        for part in chosen:
            part(Path(scratch))
