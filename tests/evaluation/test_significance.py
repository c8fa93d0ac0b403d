import numpy as np
import pandas as pd
import pytest

from pvray.evaluation.significance import p_values_against, paired_p_value, tends_lower

BASE = np.full(6, 10.0)
STEPS = np.arange(1.0, 7.0)


def test_six_wins_of_six_are_two_of_the_64_patterns_of_signs():
    assert paired_p_value(BASE, BASE + STEPS) == paired_p_value(BASE + STEPS, BASE) == pytest.approx(2 / 64)


def test_one_loss_of_rank_two_leaves_three_patterns_in_each_tail():
    assert paired_p_value(BASE, BASE + STEPS * [1, -1, 1, 1, 1, 1]) == pytest.approx(6 / 64)


def test_equal_errors_do_not_differ():
    assert paired_p_value(BASE, BASE) == 1


def test_a_pair_with_a_missing_side_is_left_out():
    assert paired_p_value(BASE, BASE + np.append(STEPS[:5], np.nan)) == pytest.approx(2 / 32)


def test_the_direction_follows_the_ranks_and_not_the_mean():
    other = BASE + np.array([1, 1, 1, 1, 1, -9])
    assert tends_lower(BASE, other)
    assert not tends_lower(other, BASE)


def test_seeds_can_be_the_pairs():
    errors = pd.DataFrame({"router": BASE, "worse": BASE + STEPS, "same": BASE})
    assert p_values_against(errors, "router").to_dict() == pytest.approx({"worse": 2 / 64, "same": 1})
