"""One rule for matching the names that people type."""

import re
import unicodedata
from functools import lru_cache


def words(text: str) -> list[str]:
    """Lower-case words without accents or punctuation."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))


@lru_cache(maxsize=50_000)
def name_key(text: str) -> str:
    """What two spellings of one name share, whatever their case, accents, spaces or punctuation."""
    return "".join(words(text))
