"""Rows of text, laid out by rich. The result is plain, and no cell is ever cut or wrapped."""

import io
from collections.abc import Sequence
from typing import Any

import polars as pl

from fplife.schemas.names import printable

# Only a rule under the header, in characters that every code page has.
_BOX = "    \n    \n -  \n    \n    \n    \n    \n    \n"
# rich would strip a trailing blank, which keeps digits in line. No printable text holds this stand-in.
_BLANK = "\ue000"
# More than a terminal can scroll back to, and a few seconds' work for rich.
_MOST_ROWS = 10_000


def text_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], right: Sequence[bool], wrap: bool = False
) -> str:
    """With `wrap`, a heading takes several lines sooner than widen its column."""
    from rich.box import Box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text  # Unlike a str, it is never read as markup.

    table = Table(box=Box(_BOX, ascii=True), show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    columns = [[printable(row[n].replace("\n", " ")) for row in rows] for n in range(len(header))]
    for name, cells, is_right in zip(map(printable, header), columns, right, strict=True):
        width = max([1, *map(cell_len, [*cells, *(name.split() if wrap else [name])])])
        table.add_column(Text(name), justify="right" if is_right else "left", width=width)
    if rows:  # A whole column as one cell is several times as quick, which a long list needs.
        table.add_row(*(Text("\n".join(cells).replace(" ", _BLANK)) for cells in columns))
    page = io.StringIO()
    Console(
        file=page, width=10**9, color_system=None, force_terminal=False, force_jupyter=False, legacy_windows=False
    ).print(table)  # fmt: skip
    return "\n".join(line.rstrip() for line in page.getvalue().replace(_BLANK, " ").splitlines())


def frame_text(frame: pl.DataFrame) -> str:
    def text(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.6g}" if abs(value) < 1e5 else f"{value:.0f}"
        return "" if value is None else str(value)

    rows = [[text(value) for value in row] for row in frame.head(_MOST_ROWS).iter_rows()]
    table = text_table(frame.columns, rows, [kind.is_numeric() for kind in frame.dtypes])
    hidden = frame.height - len(rows)
    return table + (f"\n... and {hidden:,} more; --csv prints all." if hidden else "")
