import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.serving.roof import TEST_FROM

SERVE = Path(__file__).parents[3] / "serve"


def test_the_metrics_say_what_the_status_says_and_have_what_the_alerts_ask_for(roof):
    with roof.serving() as http:
        http.tick()
        roof.move_to(TEST_FROM + pd.Timedelta("13h"), logging=False)
        (plant,), text = http.get("/v1/status").json()["plants"], http.get("/metrics").text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    raised = {sample.labels["kind"] for sample in samples if sample.name == "pvray_plant_problem" and sample.value}
    values = {(sample.name, sample.labels.get("day")): sample.value for sample in samples}
    assert raised == {problem["kind"] for problem in plant["problems"]} == {"measurements", "forecast"}
    assert values["pvray_forecast_age_seconds", None] == plant["forecast_age_seconds"] == 13 * 3600
    assert values["pvray_energy_kwh", "tomorrow"] == plant["energy"]["tomorrow_kwh"]

    asked = re.findall(r'(pvray_\w+)\{kind=~?"(.*?)"', (SERVE / "alerts.yaml").read_text())
    offered = {(sample.name, sample.labels["kind"]) for sample in samples if "kind" in sample.labels}
    assert {(name, kind) for name, kinds in asked for kind in kinds.split("|")} == offered


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool: apt-get install prometheus")
def test_the_example_alerts_fire_when_they_should():
    subprocess.run(["promtool", "test", "rules", "alerts.test.yaml"], cwd=SERVE, check=True)
