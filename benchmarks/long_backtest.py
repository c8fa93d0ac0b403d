"""The memory of one plant's backtest at 99 quantiles. Each day has 9,216 targets, so 325 days are the most allowed.

python benchmarks/long_backtest.py [--days 325]
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
import yaml
from fleet import TIME, write_experiment, write_plant
from watch import watch


def main(days: int, folder: Path) -> None:
    file = write_experiment(folder, [write_plant(folder, 0)])
    start = TIME[0] + pd.Timedelta(days=35)
    period = {"test_from": start.isoformat(), "test_until": (start + pd.Timedelta(days=days)).isoformat()}
    task = {"every": "15min", "horizon": "24h", "quantiles": [level / 100 for level in range(1, 100)], **period}
    small = {"rounds": 20, "max_rows": 5000}
    search = {"preset": "fast", "families": ["lightgbm", "physical"], "trials": 2, "settings": {"lightgbm": small}}
    file.write_text(yaml.safe_dump(yaml.safe_load(file.read_text()) | {"task": task, "search": search}))
    watch("train", file, "--out", folder / "run")
    print(f"{days * 96 * 96:,} targets: {watch('backtest', file, '--out', folder / 'run')}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=int, default=325)
    with tempfile.TemporaryDirectory() as scratch:
        main(parser.parse_args().days, Path(scratch))
