"""Columns to rows: a client's visits side by side, as in Date 1, Method 1, Date 2, Method 2."""

import re
from collections.abc import Callable, Mapping, Sequence

import polars as pl

from fplife.schemas.names import name_key

# For each header without its number, the columns of each visit.
Repeats = dict[str, dict[int, str]]
_NUMBER = re.compile(r"\(?(?:\b[vV])?(?<!\d)(\d\d?)(?:st|nd|rd|th)?(?!\d)\)?")


def without_number(header: str) -> str:
    return " ".join(_NUMBER.sub("", header).split()).strip("_-.: ")


def numbered(headers: Sequence[str]) -> dict[str, tuple[str, dict[int, str]]]:
    """The headers that have one number, gathered by what is left without it."""
    groups: dict[str, tuple[str, dict[int, str]]] = {}
    for header in headers:
        if len(numbers := _NUMBER.findall(header)) == 1:
            stem = without_number(header)
            groups.setdefault(name_key(stem), (stem, {}))[1][int(numbers[0])] = header
    return groups


def find(headers: Sequence[str], is_a_visits_date: Callable[[str], bool]) -> Repeats:
    """Empty unless the date of the visit is among them."""
    groups = numbered(headers)
    dated = next((columns for stem, columns in groups.values() if stem and is_a_visits_date(stem)), None)
    if dated is None:
        return {}
    # The first visit's may have no number, and the next's a 1 or a 2. A date alone is that of her registration.
    plain = [header for header in headers if name_key(header) in groups]
    is_visit = len(plain) > 1 or sum(each.keys() == dated.keys() for _, each in groups.values()) == 1
    first = min(dated) - 1 if is_visit else 1
    for header in plain:
        groups[name_key(header)][1].setdefault(first, header)
    repeats = {
        stem: columns
        for stem, columns in groups.values()
        if len(columns) > 1 and columns.keys() <= dated.keys()
    }
    # One header written twice is more likely two kinds of date.
    is_plain = (
        len(dated) > 2 or len(repeats) > 1 or not any(header.endswith("(2)") for header in dated.values())
    )
    return repeats if len(dated) > 1 and is_plain else {}


def headers_of(headers: Sequence[str], repeats: Repeats) -> list[str]:
    repeated = {column for columns in repeats.values() for column in columns.values()}
    stems = set(map(name_key, repeats))
    return [*(h for h in headers if h not in repeated and name_key(h) not in stems), *repeats]


def stacked(cells: pl.DataFrame, repeats: Mapping[str, Mapping[int, str]], row: str) -> pl.DataFrame:
    """A row for each visit that has anything in it. Each keeps the number in `row`."""
    repeated = {column for columns in repeats.values() for column in columns.values()}
    constant = [cells[name] for name in cells.columns if name not in repeated]
    visits = []
    for number in sorted({number for columns in repeats.values() for number in columns}):
        own = [
            cells[columns[number]].cast(pl.String).alias(stem)
            for stem, columns in repeats.items()
            if number in columns
        ]
        filled = pl.any_horizontal(pl.lit(cell).str.strip_chars() != "" for cell in own)
        visits.append(pl.DataFrame([*constant, *own]).filter(filled))
    return pl.concat(visits, how="diagonal").sort(row, maintain_order=True)
