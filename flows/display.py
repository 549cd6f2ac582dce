"""Tables as plain text."""

import textwrap
from collections.abc import Sequence
from datetime import date
from typing import Any

import polars as pl

from fplife.flows.progress import printable
from fplife.schemas.checks import Check
from fplife.schemas.vocabulary import ALL
from fplife.warehouse.headline import Cell, Headline, headline, headline_month, label

_MOST_LINES = 30
_LEGEND = "* too few cases to rely on.  ( ) unreliable: few cases or a wide interval.  - no estimate."


def text_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], right: Sequence[bool], wrap: bool = False
) -> str:
    rows = [[printable(cell.replace("\n", " ")) for cell in row] for row in rows]
    header = [printable(name) for name in header]
    widths = [
        max([*(len(row[n]) for row in rows), *map(len, name.split() if wrap else [name]), 1])
        for n, name in enumerate(header)
    ]
    wrapped = [textwrap.wrap(name, width) for name, width in zip(header, widths, strict=True)]
    height = max(map(len, wrapped), default=0)
    top = zip(*([""] * (height - len(lines)) + lines for lines in wrapped), strict=True)

    def line(cells: Sequence[str]) -> str:
        padded = (c.rjust(w) if r else c.ljust(w) for c, w, r in zip(cells, widths, right, strict=True))
        return "  ".join(padded).rstrip()

    return "\n".join(map(line, [*top, ["-" * width for width in widths], *rows]))


def frame_text(frame: pl.DataFrame) -> str:
    def text(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.6g}" if abs(value) < 1e5 else f"{value:.0f}"
        return "" if value is None else str(value)

    rows = [[text(value) for value in row] for row in frame.iter_rows()]
    return text_table(frame.columns, rows, [kind.is_numeric() for kind in frame.dtypes])


def accounts_text(exclusions: pl.DataFrame) -> str:
    signs = {"read": "", "excluded": "- ", "entered": "= ", "note": "  "}
    several = exclusions["scope"].n_unique() > 2
    rows = [
        [signs[kind] + rule + (f" ({scope})" if several and scope != ALL else ""), f"{count:,}", unit]
        for rule, count, unit, kind, scope in exclusions.select(
            "rule", "count", "unit", "kind", "scope"
        ).rows()
    ]
    return text_table(["Accounts", "", ""], rows, [False, True, False])


def checks_text(checks: Sequence[Check]) -> str:
    def verdict(check: Check) -> str:
        return "note" if check.severity == "info" else "ok" if check.passed else check.severity.upper()

    lines = [f"{verdict(c):<8}{c.detail}\n{c.hint}".strip().replace("\n", "\n" + " " * 8) for c in checks]
    return printable("\n".join(lines))


def _per_100(cell: Cell) -> str:
    if cell["estimate"] is None:
        return "- "
    marks = {"too_few": "{}*", "unreliable": "({})", None: "{} "}
    return marks[cell["flag"]].format(f"{cell['estimate'] * 100:.1f}")


def _limits(cell: Cell) -> str:
    return "" if cell["ci_low"] is None else f"{cell['ci_low'] * 100:.1f}-{cell['ci_high'] * 100:.1f}"


def _headline_text(table: Headline, first: str, names: list[str]) -> str:
    after_total = table.columns.index("any") + 1
    header = [label(column) for column in table.columns]
    header.insert(after_total, "95% interval")
    rows = []
    for name, line in zip(names, table.lines[:_MOST_LINES], strict=False):
        cells = [_per_100(line.cells[column]) for column in table.columns]
        cells.insert(after_total, _limits(line.cells["any"]))
        rows.append([name, *cells, f"{line.episodes:,.0f}"])
    text = text_table([first, *header, "Episodes"], rows, [False] + [True] * (len(header) + 1), wrap=True)
    hidden = len(table.lines) - len(rows)
    return text + (f"\n... and {hidden:,} more, in the table `rates`." if hidden else "")


def study_title(name: str, as_of: date | None) -> str:
    return f"{name}, as of {as_of}" if as_of else name


def rates_text(title: str, rates: pl.DataFrame, sizes: pl.DataFrame) -> str:
    month = headline_month(rates)
    if month is None:
        return f"{printable(title)}\nNobody was observed for as long as the first horizon, so there are no rates."
    parts = [printable(title)]
    scopes = rates["scope"].unique(maintain_order=True).to_list()
    for scope in scopes:
        table = headline(rates, sizes, scope, month)
        within = f" (scope: {scope})" if scopes != ["method"] else ""
        if table.lines:
            parts.append(f"Discontinuation within {month} months, per 100 episodes of use{within}")
            parts.append(_headline_text(table, "Method", [label(line.name) for line in table.lines]))
    for dimension in rates["dimension"].unique(maintain_order=True):
        table = headline(rates, sizes, scopes[0], month, dimension)
        if dimension != ALL and table.lines:
            parts.append(f"All methods, by {printable(dimension)}")
            parts.append(_headline_text(table, "", [line.name for line in table.lines]))
    return "\n\n".join([*parts, _LEGEND])
