from dataclasses import replace

import numpy as np
import pytest

from pvray.evaluation.folds import Fold, expanding_folds
from pvray.experiment.task import Task
from tests.synthetic import make_site, make_table, make_windows


def at(day, hour=0):
    return int(np.datetime64(f"2024-03-{day:02}T{hour:02}", "s").astype(int))


@pytest.fixture(scope="module")
def windows():
    """Issued at 10:00 on each day of March, and measured by 23:00 on the next."""
    site = make_site(timezone="UTC")
    return make_windows(site, make_table(site, days=28), Task(issue_at="10:00", covers="next_day"))


def test_folds_split_the_last_three_fifths_before_the_test_period_evenly(windows):
    # 21 windows are complete by the 23rd; 40, 60 and 80% through them lie the 9th, 13th and 17th.
    assert expanding_folds(windows, at(23), 3) == [
        Fold(at(9, 10), at(13, 10)),
        Fold(at(13, 10), at(17, 10)),
        Fold(at(17, 10), at(23)),
    ]


def test_a_window_that_straddles_a_bound_is_neither_learned_nor_validated(windows):
    fold = Fold(at(9, 10), at(13, 10))
    assert windows.issued_at[fold.training(windows)].tolist() == [at(day, 10) for day in range(1, 8)]
    assert windows.issued_at[fold.validation(windows)].tolist() == [at(day, 10) for day in (9, 10, 11)]


def test_days_without_measurements_do_not_count_toward_the_size_of_a_fold(windows):
    truth = windows.flat.truth.copy()
    truth[windows.rows[:10]] = np.nan
    gapped = replace(windows, flat=windows.flat._replace(truth=truth))
    assert [fold.start for fold in expanding_folds(gapped, at(23), 3)] == [at(15, 10), at(17, 10), at(19, 10)]
