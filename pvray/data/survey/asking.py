"""Find all that a file leaves open, so that the user is asked once."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from pvray.data.parsing.questions import Question
from pvray.errors import UserError
from pvray.experiment.source import Source
from pvray.values import describe

T = TypeVar("T")

_ANY_ZONE = "Europe/Berlin"


class Questions(UserError):
    """The doubts about one or more files."""

    def __init__(self, asked: Mapping[str, list[Question]]) -> None:
        super().__init__("\n".join(str(question) for questions in asked.values() for question in questions))
        self.asked = asked


def with_keys(source: Source, pairs: Mapping[str, Any]) -> Source:
    """Set keys like `timezone`, `power.unit` or `where.site`."""
    keys = source.model_dump(exclude_unset=True)
    for key, value in sorted(pairs.items()):
        outer, _, inner = key.partition(".")
        siblings = keys[outer] if isinstance(keys.get(outer), dict) else {}
        keys[outer] = siblings | {inner: value} if inner else value
    try:
        return Source.model_validate(keys)
    except ValidationError as error:
        raise UserError(describe(error, Source)) from None


def asking_once(path: str, source: Source, read: Callable[[Source, bool], T], *, need_zone: bool) -> T:
    """Call `read`. At a doubt, go on with one of the answers, only to learn what else is in doubt.

    Its second argument says whether stamps with no zone are a doubt. They are whenever something else is.
    """
    asked: dict[str, Question] = {}
    while True:
        try:
            result = read(source, need_zone or bool(asked))
        except Question as question:
            if question.key in asked:
                break
            asked[question.key] = question
            if not question.answers and question.key != "timezone":
                break
            source = with_keys(source, {question.key: question.answers[0] if question.answers else _ANY_ZONE})
        except UserError:
            # What fails after a guess may be the guess's fault.
            if not asked:
                raise
            break
        else:
            if not asked:
                return result
            break
    raise Questions({path: list(asked.values())})
