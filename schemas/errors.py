"""The one error that users see."""

from collections.abc import Iterable
from difflib import get_close_matches

from fplife.schemas.names import listed


class InputError(Exception):
    """Refused input or settings. The message gives file, place, cause and remedy, and no personal value.

    `hint` follows it, and may quote what someone typed into a cell.
    """

    def __init__(self, message: str = "", hint: str = "") -> None:
        self.message, self.in_full = message, f"{message}\n{hint}" if hint else message
        super().__init__(self.in_full)

    def withhold_hint(self) -> None:
        """Before the error goes where it will be stored. `in_full` keeps the hint for the terminal."""
        self.args = (self.message,)


class ReadError(InputError):
    """A file could not be read just now. Trying again may help."""


class NothingYet(InputError):
    """At this as_of there is nothing to make a table of."""


def nearest(word: str, choices: Iterable[str]) -> str | None:
    return next(iter(get_close_matches(word.lower(), list(choices), n=1)), None)


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists the choices when none is near."""
    known = list(choices)
    if found := nearest(word, known):
        return f'Did you mean "{found}"?'
    return f"Choose from: {listed(known, 40)}."
