"""Fill down: ditto marks, blanks where the study says so, and a client's details from a row of their own."""

from collections.abc import Sequence

import polars as pl

from fplife.transforms.cells import clean_text
from fplife.transforms.cells.text import distinct_cells

_DITTO = [
    '"',
    "''",
    "”",
    "“",
    "„",
    "″",
    "’’",
    "-,,-",
    "〃",
    ",,",
    '-"-',
    *(
        spelled(word)
        for word in ("ditto", "-do-", "idem", "same as above")
        for spelled in (str.lower, str.upper, str.capitalize)
    ),
]
_BLANK = "---"


def _among(cells: pl.Series, words: list[str]) -> pl.Series:
    return cells.is_in(words).fill_null(False)


def _blanked(cells: pl.Series, where: pl.Series) -> pl.Series:
    return pl.select(pl.when(~where).then(cells).alias(cells.name)).to_series()


def without_words_for_blank(cells: pl.Series, words: Sequence[str]) -> pl.Series:
    distinct, index = distinct_cells(cells)
    text = clean_text(distinct).cast(pl.String).str.to_lowercase()
    return _blanked(cells, _among(text, [word.strip().lower() for word in words]).gather(index))


def filled_down(cells: pl.Series, *, blanks: bool) -> pl.Series:
    """It is the same series where nothing was filled."""
    is_text = cells.dtype in (pl.String, pl.Categorical)
    if not blanks and not (
        is_text
        and _among(cells.unique() if cells.dtype == pl.Categorical else cells, [*_DITTO, _BLANK]).any()
    ):
        return cells
    if is_text:
        cells = _blanked(cells, _among(cells, [_BLANK]))
    repeats = (_among(cells, _DITTO) if is_text else False) | (clean_text(cells).is_null() & blanks)
    return cells.gather(
        pl.select(pl.when(~repeats).then(pl.int_range(len(cells))).forward_fill()).to_series()
    )


def with_details(records: pl.DataFrame, is_details: pl.Series, names: Sequence[str]) -> pl.DataFrame:
    """Without the rows that have only a client's details, which go into the blanks of her visits. An age is
    that at her first."""
    details = (
        records.filter(is_details)
        .group_by("subject_id")
        .agg(pl.col(name).drop_nulls().first() for name in names)
    )
    visits = records.filter(~is_details)
    hers = visits.select("subject_id").join(details, on="subject_id", how="left", maintain_order="left")
    is_first = pl.col("visit_date") == pl.col("visit_date").min().over("subject_id")
    return visits.with_columns(
        pl.coalesce(name, pl.when(is_first | (name != "age")).then(hers[name])) for name in names
    )
