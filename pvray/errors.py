"""The one exception that users are meant to see."""

from bisect import bisect
from collections.abc import Iterable
from difflib import get_close_matches

_COMPARED = 200


class UserError(Exception):
    """A mistake that the user can fix. The message says what is wrong, where, and what to do."""


class NotFound(UserError):
    """What the user asks for is not there. Over HTTP this is a 404."""


class ServerLost(RuntimeError):
    """A server has stopped answering, and cannot recover by itself."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that points from a misspelt name to the valid ones."""
    names = sorted(valid)
    listed = ", ".join(names[:40]) + (f" and {len(names) - 40} more" if len(names) > 40 else "")
    # Comparing is slow, so in a long list only the name's neighbours in the alphabet are tried.
    first = max(min(bisect(names, name) - _COMPARED // 2, len(names) - _COMPARED), 0)
    close = get_close_matches(name, names[first : first + _COMPARED], n=1)
    return (f"Did you mean {close[0]}? " if close else "") + f"Choose from: {listed}."
