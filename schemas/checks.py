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
    # Shown in the terminal and never stored, since it may quote what someone typed into a cell.
    hint: str = ""


def warning(name: str, detail: str, hint: str = "") -> Check:
    return Check(name, "warning", False, detail, hint)


def note(name: str, detail: str) -> Check:
    return Check(name, "info", True, detail)


@dataclass(frozen=True)
class Account:
    """One line of the `exclusions` table."""

    rule: str
    count: int
    unit: Literal["rows", "episodes", "months"] = "episodes"
    kind: Literal["read", "excluded", "entered", "note"] = "excluded"
    scope: str = "all"
