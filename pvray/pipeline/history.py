"""Where the test period starts, and whether there is enough history around it. Spans are [plant, (first, last)]."""

import numpy as np

from pvray.arrays import Ints
from pvray.errors import UserError
from pvray.experiment import Experiment
from pvray.experiment.task import Task
from pvray.features.schedule import DAY, most_steps, reach
from pvray.site import Site

TRAINING_SHARE = 0.8
_FEWEST_DAYS = 14
_MOST_TEST_TARGETS = 3_000_000


def default_test_from(spans: Ints) -> int:
    """Return the time before which four fifths of the fleet's history lie."""
    times = np.unique(spans)
    covered = np.array([np.clip(time - spans[:, 0], 0, spans[:, 1] - spans[:, 0]).sum() for time in times])
    return int(np.interp(TRAINING_SHARE * covered[-1], covered, times))


def check_test_size(task: Task, site: Site, start: int, end: int) -> None:
    """Refuse a plant whose backtest from `start` to its data's `end` would not fit in memory."""
    seconds = min(end, task.test_until.timestamp() if task.test_until else end) - start
    targets = seconds / (task.every.total_seconds() if task.every else DAY) * most_steps(task, site)
    if targets > _MOST_TEST_TARGETS:
        raise UserError(
            f"The backtest of {site.id} would have {targets:,.0f} targets, over the limit of {_MOST_TEST_TARGETS:,}. "
            "Issue less often with task.every, or shorten the test period with task.test_from or task.test_until."
        )


def check_history(experiment: Experiment, spans: Ints, test_from: int, needs_test: bool = True) -> None:
    task = experiment.task
    cycle = reach(task) + (task.every.total_seconds() if task.every else DAY)
    # Each fold takes an equal part of the last 60% of the history, and must hold a whole forecast.
    needed = max(_FEWEST_DAYS, np.ceil(cycle * experiment.training.folds / 0.6 / DAY))
    days = max((np.minimum(spans[:, 1], test_from) - spans[:, 0]).max() / DAY, 0)
    start, last = np.datetime64(test_from, "s"), np.datetime64(int(spans.max()), "s")
    if days < needed:
        raise UserError(
            f"Too little history: {days:.0f} days come before the test period ({start}Z), and this task needs "
            f"{needed:.0f}. Add data, or set task.test_from later."
        )
    if needs_test and spans.max() < test_from + reach(task):
        raise UserError(
            f"Too little history to test on: the data ends at {last}Z and the test period starts at {start}Z. "
            "Set task.test_from earlier."
        )
