"""The made-up plants and fitted models that the model tests share."""

from datetime import timedelta
from functools import cache

import numpy as np

from pvray.experiment.task import Task
from pvray.models.contract import Job
from pvray.models.registry import get_family
from tests.models.tiny import TINY
from tests.synthetic import LEVELS, make_site, make_spec, make_table, make_windows

SITE = make_site()
TABLE = make_table(SITE)
HOURLY = Task(every="1h", horizon="4h")


def by_day(windows):
    return windows[windows.learnable().any(axis=1)]


WINDOWS = by_day(make_windows(SITE, TABLE, HOURLY))
TRAINING, LATER = WINDOWS[:480], WINDOWS[490:]


def fit(name, windows=TRAINING, job=Job(), seed=0, **settings):  # noqa: B008 - frozen
    model = get_family(name).build(TINY.get(name, {}) | settings, make_spec(windows, seed))
    model.fit(windows, job)
    return model


fitted = cache(fit)


def mean_error(point, windows=LATER):
    return np.abs(point - windows.truth())[windows.scored()].mean()


def constant_error(windows=LATER):
    """The error of the best constant, chosen with hindsight."""
    return mean_error(np.median(windows.truth()[windows.scored()]), windows)


def assert_usable(prediction, windows, levels=LEVELS):
    assert prediction.point.shape == (len(windows), windows.layout.steps)
    assert prediction.quantiles.shape == (*prediction.point.shape, len(levels))
    assert windows.daytime().any()
    assert np.isfinite(prediction.point[windows.daytime()]).all()
    assert np.isfinite(prediction.quantiles[windows.daytime()]).all()


@cache
def awkward(layout):
    site, task, days = {
        "one step": (SITE, Task(every="2h", horizon="1h"), 10),
        "next day from weather alone": (SITE, Task(issue_at="10:00", covers="next_day", recent_power=False), 12),
        "minutes without weather": (make_site(step=timedelta(minutes=1)), Task(every="6h", horizon="61min"), 3),
    }[layout]
    return by_day(make_windows(site, make_table(site, days), task, weather="without" not in layout))
