import pytest

from pvray.models.scenarios import Scenarios
from tests.models.plants import HOURLY, WINDOWS
from tests.synthetic import make_site, make_table, make_windows


def test_a_quarter_of_the_history_lies_under_the_low_scenario_and_a_quarter_over_the_high():
    scenarios, truth, scored = Scenarios.learn(WINDOWS).predict(WINDOWS), WINDOWS.truth(), WINDOWS.scored()
    assert (truth < scenarios["low"])[scored].mean() == pytest.approx(0.25, abs=0.04)
    assert (truth > scenarios["high"])[scored].mean() == pytest.approx(0.25, abs=0.04)
    assert scenarios["average"][scored].mean() == pytest.approx(truth[scored].mean(), rel=0.03)


@pytest.mark.parametrize("history", [WINDOWS, WINDOWS[:2]], ids=["six weeks", "two windows"])
def test_scenarios_are_ordered_and_deliverable_for_another_plant_and_season(history):
    site = make_site("new", latitude=30.0, limit_kw=5.0)
    summer = make_windows(site, make_table(site, days=3, start="2024-06-20"), HOURLY, weather=False)
    low, average, high = (
        Scenarios.model_validate_json(Scenarios.learn(history).model_dump_json()).predict(summer).values()
    )
    assert ((low >= 0) & (low <= average) & (average <= high)).all()
    assert (low < high)[summer.scored()].all()
    assert high.max() == pytest.approx(0.5)
    assert not high[~summer.daytime()].any()
