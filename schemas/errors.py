"""The one error that users see."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(Exception):
    """Refused input or settings. The message gives file, place, cause and remedy, and no personal value."""


class ReadError(InputError):
    """A file could not be read just now. Trying again may help."""


class NothingYet(InputError):
    """At this as_of there is nothing to make a table of."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists the choices when none is near."""
    known = list(choices)
    nearest = get_close_matches(word.lower(), known, n=1)
    if nearest:
        return f'Did you mean "{nearest[0]}"?'
    return f"Choose from: {', '.join(known[:40])}{', ...' if len(known) > 40 else ''}."
