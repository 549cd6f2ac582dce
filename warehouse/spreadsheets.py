"""Keeping users' text as text in CSV that a spreadsheet may open."""

import polars as pl


def safe_csv(frame: pl.DataFrame) -> str:
    """A spreadsheet runs a cell that starts with = + - or @, unless an apostrophe comes first."""
    text = [name for name, kind in frame.schema.items() if kind in (pl.String, pl.Categorical, pl.Enum)]

    def guarded(name: str) -> pl.Expr:
        cell = pl.col(name).cast(pl.String)
        runs = cell.str.contains(r"^\s*[=+@-]|^[\t\r]") & ~cell.str.contains(r"^-?\d+(\.\d+)?$")
        return pl.when(runs).then("'" + cell).otherwise(cell).alias(name)

    return frame.with_columns(map(guarded, text)).write_csv()
