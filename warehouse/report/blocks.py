"""The pieces that a report is made of. All their text is plain: the template escapes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

Spec = dict[str, Any]


@dataclass(frozen=True)
class Grid:
    """A table. Its first `labels` columns are text, and the rest figures."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    labels: int = 1
    folded: bool = False
    # By the row's position: a heading above it, and the facility's page that its first cell opens.
    headings: Mapping[int, str] = field(default_factory=dict)
    pages: Mapping[int, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Figure:
    """`numbers` is folded away under the chart, and `below` is always shown."""

    title: str
    spec: Spec
    numbers: Grid | None = None
    below: Grid | None = None


@dataclass(frozen=True)
class Panels:
    figures: Sequence[Figure]
    title: str = ""


@dataclass(frozen=True)
class Sheets:
    """A page for each of `names`, which the browser makes when asked. See `sheets.py`."""

    names: Sequence[str]
    content: Mapping[str, Any]


Block = str | Grid | Figure | Panels | Sheets


@dataclass(frozen=True)
class Section:
    name: str
    title: str
    blocks: Sequence[Block] = field(default_factory=list)


def p_value(value: float | None) -> str:
    return "" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def count(number: float, noun: str, plural: str = "") -> str:
    return f"{number:,.0f} {noun if number == 1 else plural or noun + 's'}"
