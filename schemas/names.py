"""The names that people type: how they are matched, listed and printed."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache


def words(text: str) -> list[str]:
    """Lower-case words without accents or punctuation."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))


@lru_cache(maxsize=50_000)
def name_key(text: str) -> str:
    """What two spellings of one name share, whatever their case, accents, spaces or punctuation."""
    return "".join(words(text))


def listed(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def printable(text: str) -> str:
    """Users' text must not be able to move the cursor or change the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
