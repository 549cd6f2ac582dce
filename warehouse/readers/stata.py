"""Stata files. The library reads their layout and labels, and the cells are taken from the rows' bytes: it
blanks dates under some display formats, cuts short text that is not ASCII, and is slower."""

import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from fplife.schemas.errors import InputError
from fplife.warehouse.readers.decoding import STRAY_BYTES
from fplife.warehouse.readers.statistical import StatisticalTable
from fplife.warehouse.readers.stored_dates import DAY, UNREADABLE, from_days, from_seconds
from fplife.warehouse.readers.table import DAMAGED, numbered

# Each column is copied out of each block, and each copy may wait for a thread that is importing.
_BLOCK_BYTES = 16 << 20
_FIRST_TAGGED_RELEASE = 117
# The first release with the missing values .a to .z, which took the top of each range.
_FIRST_WITH_LETTERS = 113
# Each type of number as numpy knows it, where its missing values start, and where they did before that.
_NUMBERS = {
    "Byte": ("i1", 101, 127),
    "Int": ("i2", 32_741, 32_767),
    "Long": ("i4", 2_147_483_621, 2_147_483_647),
    "Float": ("f4", 2.0**127, 2.0**127),
    "Double": ("f8", 2.0**1023, 2.0**333),
}
_STORAGE_BYTES = {name: int(code[1]) for name, (code, *_) in _NUMBERS.items()} | {"StrL": 8}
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

    def _load(self, positions: list[int]) -> pl.DataFrame:
        height, order = self._metadata["row_count"], "<" if self._metadata["byte_order"] == "Little" else ">"
        storage = [re.sub(r"\w+\((\w+)\)", r"\1", variable["type"]) for variable in self._variables]
        offsets = np.cumsum([0, *(_STORAGE_BYTES.get(each) or int(each) for each in storage)])
        if self._metadata["data_offset"] + height * int(offsets[-1]) > self._path.stat().st_size:
            raise InputError(f"{self.name}: {DAMAGED}")
        stored = {at: np.empty((height, offsets[at + 1] - offsets[at]), np.uint8) for at in positions}
        for first, rows in self._blocks(height, int(offsets[-1])):
            for at, cells in stored.items():
                cells[first : first + len(rows)] = rows[:, offsets[at] : offsets[at + 1]]

        def column(at: int) -> pl.Series:
            if storage[at] == "StrL":  # Long text lies elsewhere in the file.
                return self._as_given([at]).to_series()
            if storage[at] not in _NUMBERS:
                return _text(stored[at])
            code, missing, once_missing = _NUMBERS[storage[at]]
            values = stored[at].view(order + code).ravel().astype(code, copy=False)
            known = values < (missing if self._metadata["version"] >= _FIRST_WITH_LETTERS else once_missing)
            numbers = pl.Series(values).set(pl.Series(~known), None)
            unit = _TIME_FORMAT.match(self._variables[at]["format"] or "")
            return _times(numbers.cast(pl.Float64), unit[1] or "d") if unit else numbers

        with ThreadPoolExecutor(2) as pool:
            columns = pool.map(lambda at: column(at).alias(self._variables[at]["name"]), positions)
            return numbered(pl.DataFrame(list(columns)))

    def _blocks(self, height: int, row_bytes: int) -> Iterator[tuple[int, np.ndarray]]:
        """The number of each block's first row, and its rows by bytes."""
        step = max(1, _BLOCK_BYTES // row_bytes)
        buffer = np.empty((step, row_bytes), dtype=np.uint8)
        with self._path.open("rb") as stream:
            tagged = self._metadata["version"] >= _FIRST_TAGGED_RELEASE
            stream.seek(self._metadata["data_offset"] + (len("<data>") if tagged else 0))
            for first in range(0, height, step):
                rows = buffer[: height - first]
                stream.readinto(rows.data)
                yield first, rows


def _text(cells: np.ndarray) -> pl.Series:
    """Rows of bytes, each padded with blanks or ended by a zero."""
    import pyarrow as pa

    beyond_ascii = np.flatnonzero(cells.max(axis=1) >= 0x80) if cells.max(initial=0) >= 0x80 else np.arange(0)
    decoded = [cells[row].tobytes().partition(b"\0")[0].decode("utf-8", STRAY_BYTES) for row in beyond_ascii]
    cells[beyond_ascii] = ord(" ")
    buffers = [
        None,
        pa.py_buffer(np.arange(len(cells) + 1, dtype=np.int64) * cells.shape[1]),
        pa.py_buffer(cells),
    ]
    text = pl.Series(pa.Array.from_buffers(pa.large_string(), len(cells), buffers))
    if not cells.all():
        text = text.str.splitn("\0", 2).struct[0]
    text = (text.scatter(beyond_ascii, decoded) if decoded else text).str.strip_chars_end(" ")
    return text.set(text.str.len_bytes() == 0, None)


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
