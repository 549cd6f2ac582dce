"""Stata files. Dates and non-ASCII text are read again from the rows' bytes."""

import os
import re
from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from fplife.schemas.errors import InputError
from fplife.warehouse.readers.decoding import BLOCK_BYTES, STRAY_BYTES
from fplife.warehouse.readers.statistical import StatisticalTable
from fplife.warehouse.readers.stored_dates import DAY, UNREADABLE, from_days, from_seconds
from fplife.warehouse.readers.table import DAMAGED

_FIRST_TAGGED_RELEASE = 117
# Each type of number as numpy knows it, and where its missing values start.
_NUMBERS = {
    "Byte": ("i1", 101),
    "Int": ("i2", 32_741),
    "Long": ("i4", 2_147_483_621),
    "Float": ("f4", 2.0**127),
    "Double": ("f8", 2.0**1023),
}
_STORAGE_BYTES = {name: int(code[1]) for name, (code, _) in _NUMBERS.items()} | {"StrL": 8}
_EPOCH = date(1960, 1, 1)
_PERIODS_IN_A_YEAR = {"m": 12, "q": 4, "h": 2, "w": 52}
# The letter after %t gives the unit, and the rest only the display. %d is the old spelling of %td.
_TIME_FORMAT = re.compile(r"%-?(?:t([cCdwmqhyb])|d)")
_AFTER_LEAP_SECONDS = sorted(
    [date(year, 1, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
    + [date(year, 7, 1) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
)


class StataTable(StatisticalTable):
    def __init__(self, path: Path, name: str) -> None:
        super().__init__(path, name)
        if not self._is_complete():
            raise InputError(f"{name}: {DAMAGED}")

    def _is_complete(self) -> bool:
        """Value labels come last, and the library drops those that were cut off."""
        with self._path.open("rb") as stream:
            size = stream.seek(0, os.SEEK_END)
            if self._metadata["version"] >= _FIRST_TAGGED_RELEASE:
                stream.seek(max(0, size - 64))
                return b"</stata_dta>" in stream.read()
            order: Literal["little", "big"] = "little" if self._metadata["byte_order"] == "Little" else "big"
            label_header_bytes = 40 if self._metadata["version"] > 108 else 16
            offset = self._metadata["value_labels_offset"] or size
            while offset < size:
                stream.seek(offset)
                offset += label_header_bytes + int.from_bytes(stream.read(4), order)
            return offset == size

    def _corrected(self, frame: pl.DataFrame, positions: list[int]) -> pl.DataFrame:
        """The library goes by how a date is displayed, and so blanks some and leaves others as numbers. It also
        cuts short a cell with non-ASCII bytes, as some DHS calendars have."""
        variables = {position: self._variables[position] for position in positions}
        texts: dict[int, dict[int, str]] = {
            position: {} for position, each in variables.items() if each["type"].startswith("Str(")
        }
        units = {
            position: found[1] or "d"
            for position, each in variables.items()
            if each["type"].startswith("Numeric") and (found := _TIME_FORMAT.match(each["format"] or ""))
        }
        if not texts and not units:
            return frame
        counts = {position: np.empty(frame.height) for position in units}
        storage = [re.sub(r"\w+\((\w+)\)", r"\1", variable["type"]) for variable in self._variables]
        offsets = np.cumsum([0, *(_STORAGE_BYTES.get(each) or int(each) for each in storage)])
        order = "<" if self._metadata["byte_order"] == "Little" else ">"
        for first, rows in self._blocks(frame.height, int(offsets[-1])):
            for position, reread in texts.items():
                reread |= _non_ascii(rows[:, offsets[position] : offsets[position + 1]], first)
            for position, count in counts.items():
                code, missing = _NUMBERS[storage[position]]
                stored = rows[:, offsets[position] : offsets[position + 1]].copy().view(order + code).ravel()
                count[first : first + len(rows)] = np.where(stored < missing, stored, np.nan)
        return frame.with_columns(
            *(
                frame[variables[position]["name"]].scatter(list(reread), list(reread.values()))
                for position, reread in texts.items()
                if reread
            ),
            *(
                _times(pl.Series(count, nan_to_null=True), units[position]).alias(variables[position]["name"])
                for position, count in counts.items()
            ),
        )

    def _blocks(self, height: int, row_bytes: int) -> Iterator[tuple[int, np.ndarray]]:
        """The number of each block's first row, and its rows by bytes."""
        step = max(1, BLOCK_BYTES // row_bytes)
        buffer = np.empty((step, row_bytes), dtype=np.uint8)
        with self._path.open("rb") as stream:
            tagged = self._metadata["version"] >= _FIRST_TAGGED_RELEASE
            stream.seek(self._metadata["data_offset"] + (len("<data>") if tagged else 0))
            for first in range(0, height, step):
                rows = buffer[: height - first]
                stream.readinto(rows.data)
                yield first, rows


def _non_ascii(cells: np.ndarray, first: int) -> dict[int, str]:
    if cells.max() < 0x80:
        return {}
    return {
        first + row: cells[row].tobytes().partition(b"\0")[0].decode("utf-8", STRAY_BYTES).rstrip(" ")
        for row in np.flatnonzero(cells.max(axis=1) >= 0x80).tolist()
    }


def _times(count: pl.Series, unit: str) -> pl.Series:
    """Months and the like come as Stata shows them, 2024m3."""
    if unit == "d":
        return from_days(count, _EPOCH)
    if unit in "cC":
        seconds = count / 1000
        if unit == "C":
            leaps = [(day - _EPOCH).days * DAY + earlier for earlier, day in enumerate(_AFTER_LEAP_SECONDS)]
            seconds -= pl.Series(np.searchsorted(leaps, seconds.to_numpy(), side="right"))
        return from_seconds(seconds, _EPOCH)
    if unit == "b":  # Business days, whose calendar is in another file.
        return count.cast(pl.String).set(count.is_not_null(), UNREADABLE)
    whole = count.floor().clip(-1e9, 1e9).cast(pl.Int32)
    if unit == "y":
        return whole
    per_year = _PERIODS_IN_A_YEAR[unit]
    return (_EPOCH.year + whole // per_year).cast(pl.String) + unit + (whole % per_year + 1).cast(pl.String)
