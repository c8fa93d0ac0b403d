import gc
import weakref
from dataclasses import replace

import numpy as np
import pandas as pd

from pvray.bundle.run_folder import RunFolder
from pvray.bundle.store import Bundle
from pvray.experiment.learning import Markets
from pvray.pipeline.dataset import Dataset, ingested_fleet
from pvray.pipeline.stages import rivals
from pvray.routing.router import Router


def opened(run):
    folder = RunFolder.of(run)
    record = folder.record()
    dataset = Dataset.of(record.experiment, folder, ingested_fleet(record, folder))
    return folder, Bundle.open(folder.bundle), dataset.test(dataset.timeline("north"))


def test_a_plants_models_are_freed_as_soon_as_its_backtest_is_done(trained_run):
    folder, bundle, windows = opened(trained_run)
    gc.disable()
    try:
        assert list(rivals.RivalForecasts(bundle, windows[:24], {}, folder).forecasts())
        model = weakref.ref(bundle.ensemble.members["lightgbm"].models("north")[0])
        del bundle
        assert model() is None
    finally:
        gc.enable()


def test_a_backtest_in_stretches_equals_one_in_a_piece(trained_run, monkeypatch):
    (folder, bundle, windows), recent = opened(trained_run), []
    expected_errors, plan = Router.expected_errors, bundle.router.plan
    # The errors are worked out only for a router that reads them.
    bundle.router = replace(bundle.router, plan=plan.model_copy(update={"uses_recent_errors": True}))
    bundle.ensemble = bundle.with_members(bundle.manifest.members, bundle.blobs)

    def noting(router, windows, errors, presence):
        if router.plan is bundle.router.plan:  # the served one, and not a variant
            recent.append(errors)
        reads = {"uses_recent_errors": plan.uses_recent_errors}
        return expected_errors(replace(router, plan=router.plan.model_copy(update=reads)), windows, errors, presence)

    def replayed():
        recent.clear()
        played = rivals.RivalForecasts(bundle, windows, {}, folder)
        parts = [forecast.quantiles for _, name, forecast in played.forecasts() if name == "router"]
        return parts, np.concatenate(recent), played.scores(Markets())

    monkeypatch.setattr(Router, "expected_errors", noting)
    (whole,), whole_errors, whole_scores = replayed()
    monkeypatch.setattr(rivals, "_VALUES_AT_ONCE", 5000)
    parts, errors, scores = replayed()
    assert len(parts) > 3
    np.testing.assert_allclose(np.concatenate(parts), whole, atol=1e-5)
    np.testing.assert_allclose(errors, whole_errors, atol=2e-4)
    for ours, theirs in zip(scores, whole_scores, strict=True):
        pd.testing.assert_frame_equal(
            *(t.drop(columns="predict_ms", errors="ignore") for t in (ours, theirs)), atol=1e-3
        )
