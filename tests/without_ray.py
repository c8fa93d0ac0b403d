"""The pipeline with its work done in this process, for tests of what it computes and not of where.

Ray spends most of a minute on starting the workers of one small run. `tests/pipeline/test_run.py` checks that both ways
give the same numbers.
"""

import math
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pytest
from threadpoolctl import threadpool_limits

from pvray.models.contract import Job


def _map(function, items):
    with threadpool_limits(1):
        return iter([function(item) for item in items])


def _tune(study, validation, rungs, folder, progress):
    from pvray.pipeline.fitting.rungs import climbed  # with it comes Ray, which must wait for conftest's settings

    while trial := study.begin():
        while trial.status == "running":
            trial = climbed(trial, validation, rungs, math.inf, 1, "cpu")
        folder.keep_trial(validation.key, study.update(trial.number, **{k: v for k, v in trial if k != "number"}))


def _fit(fits, loader, advance):
    _map(lambda fit: fit.run(loader, Job()), fits)
    return {}


@contextmanager
def in_this_process():
    stages, connected = "pvray.pipeline.stages", SimpleNamespace(describe=lambda: "No cluster")
    stand_ins = {
        "pvray.pipeline.run.quietly_connect": lambda address, log: nullcontext(connected),
        "pvray.cluster.resources.await_worker": lambda say: None,
        "pvray.cluster.resources.require_shared": lambda folder, inputs: None,
        "pvray.cluster.resources.unusable_gpus": list,
        f"{stages}.ingest.portable": str,
        f"{stages}.tune._run_tune": _tune,
        f"{stages}.train.total": lambda resource: 2 * (resource == "CPU"),
        f"{stages}.train.run_fits": _fit,
        **{f"{stages}.{name}.parallel_map": _map for name in ("ingest", "tune", "examples", "references", "backtest")},
    }
    with pytest.MonkeyPatch.context() as patch:
        for target, stand_in in stand_ins.items():
            patch.setattr(target, stand_in)
        yield
