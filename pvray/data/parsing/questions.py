"""What a file leaves open."""

from collections.abc import Iterable

from pvray.errors import UserError


class Question(UserError):
    """A doubt that one key of `source` settles.

    It carries the possible answers, so that a survey can go on with the first of them and find the other doubts too.
    """

    def __init__(self, message: str, key: str = "", answers: Iterable[str | tuple[str, ...]] = ()) -> None:
        super().__init__(message)
        self.key, self.answers = key, tuple(answers)
