"""The one exception that users are meant to see."""

from collections.abc import Iterable
from difflib import get_close_matches


class UserError(Exception):
    """A mistake that the user can fix. The message says what is wrong, where, and what to do."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that points from a misspelt name to the valid ones."""
    names = sorted(valid)
    listed = ", ".join(names[:40]) + (f" and {len(names) - 40} more" if len(names) > 40 else "")
    close = get_close_matches(name, names, n=1)
    return (f"Did you mean {close[0]}? " if close else "") + f"Choose from: {listed}."
