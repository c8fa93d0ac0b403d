import numpy as np
import pytest

from pvray.routing.evidence import BLOCKS, block_losses, is_better
from pvray.routing.objective import Loss
from tests.synthetic import LEVELS, make_site, make_table, make_windows

HOLDER = np.full((2, BLOCKS), 10.0)


@pytest.mark.parametrize(
    ("gains", "wins"),
    [
        ([[0.2, 0.3] * 4] * 2, True),
        ([[3, -2] * 4] * 2, False),
        ([[1] * 8, [-0.01] * 8], False),
        ([[0.001] * 8] * 2, False),
        ([[1] + [np.nan] * 7] * 2, False),
    ],
    ids=["steady", "larger but noisy", "in one fold only", "tiny", "on two blocks"],
)
def test_only_a_steady_gain_is_evidence(gains, wins):
    assert is_better(HOLDER - gains, HOLDER, 0.95) == wins


def test_a_miss_counts_in_the_block_of_its_day():
    windows = make_windows(site := make_site(), make_table(site, days=16))
    late = windows.issued_at[:, None] >= windows.issued_at[0] // 86400 * 86400 + 14 * 86400
    losses = block_losses(windows, (windows.truth() + 0.1 * late)[..., None], Loss("mae", LEVELS))
    assert losses == pytest.approx([0] * 7 + [10], abs=1e-4)
