"""Registers that have a column for each method, which holds the quantity given."""

from collections.abc import Sequence

import polars as pl

from fplife.schemas.errors import InputError, suggest
from fplife.schemas.headers import HEADERS
from fplife.schemas.names import name_key
from fplife.schemas.products import NO_PRODUCT, PRODUCTS
from fplife.schemas.spellings import place_yes_no, split_method_action
from fplife.schemas.study import Source
from fplife.transforms.formats.spec import EXTRA, ROW, UNREADABLE, Field
from fplife.transforms.values import parse_numbers

QUANTITY_OF = "quantity of "
_TICKS = ("x", "✓", "✔", "√")


def place_entry(text: str) -> str | None:
    """A product, followed by `:action` where the text names one, as in "Implant removal"."""
    product, action = split_method_action(text) or (None, None)
    return f"{product}:{action}" if product and action not in (None, "given") else product


def quantity_fields(headers: Sequence[str], source: Source) -> dict[str, Field]:
    keys = {name_key(header) for header in headers}

    def has(name: str) -> bool:
        return name in source.columns or any(name_key(each) in keys for each in (name, *HEADERS[name]))

    named = source.quantity_columns
    for header, meaning in named.items():
        if place_entry(meaning) is None:
            raise InputError(
                f'quantity_columns maps "{header}" to "{meaning}", which fplife does not know. '
                + suggest(meaning, PRODUCTS)
            )
    if not named and (has("method") or not has("visit_date")):
        return {}
    entries = {header: place_entry(meaning) for header, meaning in (named or {h: h for h in headers}).items()}
    fields = {
        f"{QUANTITY_OF}{entry} ({header})": Field("label", [header], required=bool(named))
        for header, entry in entries.items()
        if entry not in (None, NO_PRODUCT)
    }
    # One such column is more likely an extra beside a method column that has an unfamiliar header.
    return fields if named or len(fields) > 1 else {}


def one_record_an_entry(records: pl.DataFrame, file: str, source: Source) -> pl.DataFrame:
    """A record for each filled cell of the quantity columns, and one with no method for a row with none."""
    columns = [name for name in records.columns if name.startswith(QUANTITY_OF)]
    rest = records.drop(*columns, "method", "quantity", UNREADABLE + "quantity", strict=False)
    entries, blank = [], pl.repeat(True, records.height, eager=True)
    for column in columns:
        cells = records[column].cast(pl.String)
        parsed = parse_numbers(
            cells, decimal_comma=source.decimal_comma, stated=source.decimal_comma is not None, place=file
        )
        odd = cells.filter(parsed.unreadable).unique().to_list()
        ticked = cells.is_in([c for c in odd if c.lower() in _TICKS or place_yes_no(c) == "yes"])
        declined = cells.is_in([c for c in odd if place_yes_no(c) == "no"])
        filled = ((parsed.values != 0).fill_null(False) | (parsed.unreadable & ~declined)).fill_null(False)
        entry = column.removeprefix(QUANTITY_OF).partition(" ")[0]
        entries.append(
            rest.with_columns(
                (parsed.unreadable & ~ticked).fill_null(False).alias(UNREADABLE + "quantity"),
                method=pl.lit(entry, pl.Categorical),
                quantity=parsed.values,
            ).filter(filled)
        )
        blank &= ~filled
    entries.append(rest.filter(blank).with_columns(method=pl.lit(NO_PRODUCT, pl.Categorical)))
    stacked = pl.concat(entries, how="diagonal").sort(ROW, maintain_order=True)
    return stacked.with_columns((pl.col(ROW) == pl.col(ROW).shift(1)).fill_null(False).alias(EXTRA))
