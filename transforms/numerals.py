"""Numbers as people and spreadsheets write them."""

import polars as pl

from fplife.schemas.errors import InputError
from fplife.transforms.cells import Parsed, distinct_cells, filled_text, no_rows


def parse_numbers(
    series: pl.Series, *, decimal_comma: bool | None, place: str, stated: bool = False
) -> Parsed:
    """Float64 values. The column decides which mark is the decimal one; `decimal_comma` breaks a tie.

    1.234 is a decimal unless the column shows decimal commas, or `decimal_comma` is `stated` by the user.
    """
    if series.dtype.is_numeric() or series.dtype == pl.Boolean:
        values = series.cast(pl.Float64).fill_nan(None)
        infinite = values.is_infinite().fill_null(False)
        return Parsed(values.set(infinite, None), infinite, no_rows(len(series)))

    distinct, index = distinct_cells(series)
    text = filled_text(distinct).str.replace("−", "-", literal=True)
    with_point, with_comma = _read(text, decimal=".", group=","), _read(text, decimal=",", group=".")
    two_ways = (with_point != with_comma).fill_null(False)
    prefer_comma = False
    if two_ways.any():
        shows_point = (with_point.is_not_null() & with_comma.is_null()).any()
        shows_comma = (with_comma.is_not_null() & with_point.is_null()).any()
        if shows_point != shows_comma:
            prefer_comma = shows_comma
        elif stated or shows_comma or text.filter(two_ways).str.contains(",").any():
            if decimal_comma is None:
                raise InputError(
                    f"{place}: a mark before three digits could be a decimal mark or a thousands mark. Under "
                    "[source], set decimal_comma = true if commas mark decimals, or false if points do."
                )
            prefer_comma = decimal_comma
    values = with_comma.fill_null(with_point) if prefer_comma else with_point.fill_null(with_comma)
    unreadable = text.is_not_null() & values.is_null()
    return Parsed(values.gather(index).alias(series.name), unreadable.gather(index), no_rows(len(series)))


def _read(text: pl.Series, decimal: str, group: str) -> pl.Series:
    """The cells that are well-formed finite numbers under one convention; null elsewhere."""
    marks = f"[{group} '’]"
    # Groups of two are the Indian style, as in 1,23,456.
    whole = (
        rf"(\d+|[1-9]\d{{0,2}}({marks}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}})"
        if group == ","
        else rf"(\d+|[1-9]\d{{0,2}}({marks}\d{{3}})+)"
    )
    well_formed = text.str.contains(rf"^[-+]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?$")
    # A mantissa has no thousands.
    well_formed &= ~text.str.contains(rf"{marks}.*[eE]")
    numbers = (
        text.str.replace_all(marks, "").str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    )
    return numbers.set(~(well_formed & numbers.is_finite()).fill_null(False), None)
