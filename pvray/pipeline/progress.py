"""How the stages tell of their progress."""

from collections.abc import Sequence

from pvray.evaluation.trials import Trial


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
