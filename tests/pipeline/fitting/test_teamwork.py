import numpy as np

from pvray.pipeline.fitting.teamwork import Player, team_gains
from pvray.routing.objective import Loss
from pvray.search.tryouts import LEAST_GAIN


def test_a_newcomer_gains_by_being_different_or_cheap_and_not_by_a_low_loss_of_its_own():
    truth = np.zeros(5000)
    shared, other = np.random.default_rng(0).normal(0, 0.1, (2, 5000, 1))
    newcomers = [Player(shared, 20), Player(1.2 * other, 20), Player(shared, 2)]
    twin, different, cheap = team_gains([Player(shared, 20)], newcomers, truth, Loss("rmse", (0.5,)))
    assert twin == 0
    assert different > 15
    assert LEAST_GAIN < cheap < 1
