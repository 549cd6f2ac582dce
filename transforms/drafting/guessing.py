"""Proposing columns from what they hold, where their headers say nothing. Only `init` guesses."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from fplife.schemas.errors import InputError
from fplife.schemas.fields import Field
from fplife.transforms.cells import clean_text, parse_dates

_MOST_CODES = 2_000
_FIRST_SERIAL, _LAST_SERIAL = 36_526, 51_136  # The years 2000 to 2039, as spreadsheets number days.
_YOUNGEST_CLIENT_DAYS = 3_650
_LARGEST_MEASUREMENT = 250


@dataclass(frozen=True)
class Column:
    header: str
    cells: pl.Series

    @cached_property
    def text(self) -> pl.Series:
        return clean_text(self.cells).cast(pl.String).rename("value")

    @cached_property
    def filled(self) -> pl.Series:
        return self.text.drop_nulls()

    @cached_property
    def counts(self) -> pl.DataFrame:
        return self.filled.value_counts()

    @cached_property
    def numbers(self) -> pl.Series | None:
        """Its values, if nearly all are numbers."""
        numbers = self.filled.str.replace(",", ".").cast(pl.Float64, strict=False).drop_nulls()
        return numbers if len(numbers) > 0.9 * len(self.filled) else None

    @cached_property
    def days(self) -> pl.Series | None:
        """Its values as day numbers, if nearly all are dates under one order of day and month."""
        if self.filled.is_empty() or self.filled.str.contains(r"\d").sum() < 0.8 * len(self.filled):
            return None
        if self.numbers is not None:
            serial = self.numbers.is_between(_FIRST_SERIAL, _LAST_SERIAL)
            if not (serial | self.numbers.is_between(19_000_101, 21_001_231)).all():
                return None
        for order in (None, "%d/%m/%Y", "%m/%d/%Y"):
            try:
                parsed = parse_dates({"": self.text}, date_format=order, file="", calendar="gregorian")[""]
            except InputError:
                continue
            days = parsed.values.filter(~parsed.month_only).drop_nulls()
            if len(days) >= 0.8 * len(self.filled):
                return days.to_physical().sort()
        return None


def candidates(field: Field, columns: Mapping[str, Column], *, repeats: bool) -> list[str]:
    """The headers of the columns that could be this field, likeliest first.

    `repeats`: a person has several rows, so a column that never repeats is a serial number.
    """
    if field.place is not None:
        return _coded(field, columns)
    if field.kind in ("date", "month"):
        return _dated(columns)
    return _identifying(columns, repeats) if field.kind == "id" else []


def placed_rows(field: Field, column: Column) -> dict[str, int]:
    """How many rows have each meaning."""
    rows: dict[str, int] = {}
    if field.place is not None and column.counts.height <= _MOST_CODES:
        for value, count in column.counts.rows():
            if meaning := field.place(value):
                rows[meaning] = rows.get(meaning, 0) + count
    return rows


def later_dates(than: Column, columns: Mapping[str, Column]) -> list[str]:
    """The headers of the date columns that on the whole fall after this one."""
    if than.days is None:
        return []
    middle = _middle(than.days)
    return [h for h, column in columns.items() if column.days is not None and _middle(column.days) > middle]


def places(clients: Column, columns: Mapping[str, Column]) -> list[str]:
    """The headers of the columns of names that many clients share, and that each keeps. The most varied first."""
    found = []
    for header, column in columns.items():
        few = 2 <= column.counts.height <= clients.counts.height / 5
        if (
            few
            and len(column.filled) > 0.95 * len(column.cells)
            and column.numbers is None
            and column.days is None
        ):
            pairs = (
                pl.DataFrame({"client": clients.text, "place": column.text}).drop_nulls("client").n_unique()
            )
            found += [header] * (pairs < 1.1 * clients.counts.height < len(column.cells))
    return sorted(found, key=lambda header: -columns[header].counts.height)


def _middle(days: pl.Series) -> int:
    return int(days[len(days) // 2])


def _coded(field: Field, columns: Mapping[str, Column]) -> list[str]:
    telling = {}
    for header, column in columns.items():
        rows = placed_rows(field, column)
        # Any question could be answered with these.
        specific = sum(
            n for meaning, n in rows.items() if meaning not in ("yes", "no", "none", "other", "unknown")
        )
        if specific and sum(rows.values()) >= 0.6 * len(column.filled):
            telling[header] = specific
    return sorted(telling, key=lambda header: -telling[header])


def _dated(columns: Mapping[str, Column]) -> list[str]:
    """The fullest first, and then the earliest, since an appointment or an end follows what it belongs to."""
    dated = {header: column.days for header, column in columns.items() if column.days is not None}
    middles = {header: _middle(days) for header, days in dated.items()}
    latest = max(middles.values(), default=0)
    recent = [header for header in dated if latest - middles[header] < _YOUNGEST_CLIENT_DAYS]  # Not births.
    return sorted(recent, key=lambda h: (columns[h].numbers is not None, -len(dated[h]), middles[h]))


def _identifying(columns: Mapping[str, Column], repeats: bool) -> list[str]:
    found = []
    for header, column in columns.items():
        rows, distinct, numbers = len(column.cells), column.counts.height, column.numbers
        if len(column.filled) < 0.9 * rows or distinct < max(3, rows / 40) or (repeats and distinct == rows):
            continue
        # A name has no digits, and two women can share one.
        if column.filled.str.contains(r"\d").sum() < 0.9 * len(column.filled):
            continue
        if numbers is None:
            if column.days is None:
                found.append(header)
        elif (numbers == numbers.round()).all() and _numbered_like_clients(numbers, distinct):
            found.append(header)
    return sorted(found, key=lambda h: (columns[h].days is not None, -columns[h].counts.height))


def _numbered_like_clients(numbers: pl.Series, distinct: int) -> bool:
    """Unlike ages, weights and quantities, client numbers are large, or run from 1 with few gaps."""
    ordered = numbers.sort()
    low, high = ordered[0], ordered[-1]
    return bool(
        high > _LARGEST_MEASUREMENT or (low <= 1 and distinct >= max(0.8 * high, len(numbers) ** 0.5))
    )
