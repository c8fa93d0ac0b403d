"""How the stages tell of their progress."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pvray.evaluation.trials import Trial

if TYPE_CHECKING:
    from pvray.search.study import Study


class Progress:
    """Listens in silence. The command line overrides it to draw."""

    def stage(self, name: str) -> None:
        """A stage begins, and the one before it has ended."""

    def advance(self, done: float, note: str = "") -> None:
        """The share of the present stage that is done."""

    def trials(self, trials: Sequence[Trial]) -> None:
        """The search's trials so far."""

    def say(self, text: str) -> None: ...

    def warn(self, text: str) -> None: ...


def show_study(study: "Study", progress: Progress) -> None:
    note = f"trial {len(study.trials)}"
    if (left := study.seconds_left) is not None:
        minutes, seconds = divmod(round(left), 60)
        note += f", {'about' if study.search.trials else 'at most'} {minutes}:{seconds:02} left"
    progress.advance(study.done, note)
    progress.trials(study.eligible())
