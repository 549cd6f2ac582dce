"""A finding about the data: one row of the `checks` table."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Check:
    """A failed `error` stops publication, a failed `warning` is shown, and `info` records a reading taken."""

    name: str
    severity: Literal["error", "warning", "info"]
    passed: bool
    detail: str


def warning(name: str, detail: str) -> Check:
    return Check(name, "warning", False, detail)


def note(name: str, detail: str) -> Check:
    return Check(name, "info", True, detail)
