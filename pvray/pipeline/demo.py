"""The experiment behind `pvray demo`."""

from datetime import UTC, datetime

from pvray.data.demo_plants import demo_plants
from pvray.experiment import Experiment


def demo_experiment() -> Experiment:
    """Both plants are tested after one date. SERF East's data lies wholly after it, so it plays a new plant."""
    return Experiment.model_validate(
        {
            "name": "demo",
            "plants": demo_plants(),
            "task": {"every": "2h", "horizon": "4h", "test_from": datetime(2013, 9, 1, tzinfo=UTC)},
            "search": {"preset": "fast", "budget": "45s"},
        }
    )
