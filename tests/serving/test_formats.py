"""A live service goes on from the store that an earlier release left."""

import json
import shutil

import pandas as pd
import pytest

from pvray.serving.store.schema import FORMAT
from tests.serving.stored import FORMATS, SHOWN, TIMES, live_service


@pytest.mark.parametrize("version", range(2, FORMAT + 1))  # format 1 had no live service
def test_a_live_service_goes_on_from_a_stored_state(version, tmp_path):
    served = json.loads((FORMATS / str(version) / "served.json").read_text())
    (tmp_path / "state" / "run").mkdir(parents=True)
    shutil.copy(FORMATS / str(version) / "store.sqlite", tmp_path / "state" / "run")
    bundle = FORMATS.parents[1] / "pipeline" / "formats" / str(version) / "run" / "bundle"
    shutil.copytree(bundle, tmp_path / "state" / "run" / "bundles" / served["/v1/plants/north/scores"]["version"])

    with live_service(version, tmp_path) as http:
        status, *answers = (http.get(route).json() for route in SHOWN)
        http.at(TIMES[-1] + pd.Timedelta("2h"))
        following = http.get("/v1/plants/north/forecast").json()

    assert answers == [served[route] for route in SHOWN[1:]]
    for kind, keys in (("runs", ("retraining", "problems")), ("plants", ("weather_at", "delay_seconds", "energy"))):
        assert [status[kind][0][key] for key in keys] == [served["/v1/status"][kind][0][key] for key in keys]
    assert (following["warnings"], following["adaptation"]["days"]) == ([], 7)
    assert len(list((tmp_path / "out" / "north").glob("2024*.csv"))) == len(TIMES) + 1
