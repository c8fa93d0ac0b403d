"""A change of a feature, a network's shape or a stored field must not alter what a stored bundle forecasts."""

import pandas as pd
import pytest

from pvray.bundle.manifest import FORMAT
from tests.bundle.stored import FORMATS, forecasts


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_every_member_of_a_stored_bundle_forecasts_as_it_did(version):
    folder = FORMATS / str(version)
    expected = pd.read_parquet(folder / "forecasts.parquet")
    for model, answer in forecasts(folder, expected.index.unique("model")).items():
        assert answer.warnings == (), model
        pd.testing.assert_frame_equal(answer.to_frame(), expected.loc[model], atol=5e-3, check_freq=False, obj=model)
