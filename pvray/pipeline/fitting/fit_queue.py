"""The queue from which Ray Train's workers take their fits. It imports nothing heavy, so its actor starts at once."""

from collections import Counter

_ATTEMPTS = 3


class FitQueue:
    """Hands out the numbers of fits. When the workers restart, those that were under way are handed out again."""

    def __init__(self, families: list[str]) -> None:
        self._families, self._group = families, ""
        self._waiting = list(reversed(range(len(families))))
        self._taken: set[int] = set()
        self._attempts: Counter[int] = Counter()
        self._failures: dict[str, str] = {}

    def take(self, group: str) -> int | None:
        """Return the next fit for a worker of this `group`, which is new after each restart."""
        if group != self._group:
            self._waiting, self._taken, self._group = [*self._waiting, *self._taken], set(), group
        while self._waiting:
            family = self._families[number := self._waiting.pop()]
            self._attempts[number] += 1
            if self._attempts[number] > _ATTEMPTS:
                self._failures[family] = "its worker kept dying, perhaps for lack of memory"
            if family not in self._failures:
                self._taken.add(number)
                return number
        return None

    def finish(self, number: int, error: str | None) -> None:
        self._taken.discard(number)
        if error:
            self._failures[self._families[number]] = error

    def done(self) -> int:
        return len(self._families) - len(self._waiting) - len(self._taken)

    def failures(self) -> dict[str, str]:
        return self._failures
