"""Stata and SPSS files, with guards where polars-readstat would return a wrong value in silence."""

import os
import re
from pathlib import Path
from typing import Any, Literal

import numpy as np
import polars as pl

# The public wrapper parses a file's metadata three times, which on a survey costs more than its rows.
from polars_readstat.polars_readstat_bindings import PyPolarsReadstat

from fplife.schemas.errors import InputError
from fplife.warehouse.readers.decoding import BLOCK_BYTES, STRAY_BYTES
from fplife.warehouse.readers.table import DAMAGED, RawTable, numbered

_FIRST_TAGGED_RELEASE = 117
_STORAGE_BYTES = {"Byte": 1, "Int": 2, "Long": 4, "Float": 4, "Double": 8, "StrL": 8}
_STATA_EPOCH_YEAR, _STATA_EPOCH_DAY = 1960, -3653
_PERIODS_IN_A_YEAR = {"m": 12, "q": 4, "h": 2, "w": 52}


class StatisticalTable(RawTable):
    """`path` must end in .dta or .sav, since the library goes by that."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        self._metadata: dict[str, Any] = self._reader().get_metadata()
        self._variables: list[dict[str, Any]] = self._metadata["variables"]
        super().__init__(name, [variable["name"] for variable in self._variables])

    def _reader(self) -> PyPolarsReadstat:
        return PyPolarsReadstat(
            str(self._path),
            size_hint=None,
            n_rows=None,
            threads=None,
            missing_string_as_null=True,
            preserve_order=True,
        )

    def labels(self, column: str) -> dict[str, str]:
        labels = self._variables[self._positions[column]].get("value_labels") or {}
        return {code.strip(): label for code, label in labels.items()}

    def _load(self, positions: list[int]) -> pl.DataFrame:
        names = [self._variables[position]["name"] for position in positions]
        reader = self._reader()
        reader.set_with_columns(names)
        batches = []
        while (batch := reader.next()) is not None:
            batches.append(batch)
        frame = pl.concat(batches) if batches else pl.DataFrame(schema=reader.schema())
        if frame.height < self._metadata["row_count"]:
            raise InputError(f"{self.name}: {DAMAGED}")
        return numbered(frame.select(names))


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
        frame = super()._load(positions)
        for position in positions:
            variable = self._variables[position]
            column = frame[variable["name"]]
            if column.dtype == pl.Date and (period := re.match(r"%-?t([mqhwy])", variable["format"])):
                frame = frame.with_columns(_periods(column, period[1]))
        texts = [position for position in positions if self._variables[position]["type"].startswith("Str(")]
        return self._with_whole_text(frame, texts) if texts else frame

    def _with_whole_text(self, frame: pl.DataFrame, positions: list[int]) -> pl.DataFrame:
        """Reread cells with non-ASCII bytes, as some DHS calendars have: the library cuts them short."""
        sizes = (re.sub(r"\w+\((\w+)\)", r"\1", variable["type"]) for variable in self._variables)
        offsets = np.cumsum([0, *(_STORAGE_BYTES.get(size) or int(size) for size in sizes)])
        row_bytes = int(offsets[-1])
        step = max(1, BLOCK_BYTES // row_bytes)
        buffer = np.empty((step, row_bytes), dtype=np.uint8)
        cells: dict[int, dict[int, str]] = {position: {} for position in positions}
        with self._path.open("rb") as stream:
            tagged = self._metadata["version"] >= _FIRST_TAGGED_RELEASE
            stream.seek(self._metadata["data_offset"] + (len("<data>") if tagged else 0))
            for first in range(0, frame.height, step):
                rows = buffer[: frame.height - first]
                stream.readinto(rows.data)
                for position, reread in cells.items():
                    raw = rows[:, offsets[position] : offsets[position + 1]]
                    if raw.max() < 0x80:
                        continue
                    for row in np.flatnonzero(raw.max(axis=1) >= 0x80).tolist():
                        text = raw[row].tobytes().partition(b"\0")[0].decode("utf-8", STRAY_BYTES)
                        reread[first + row] = text.rstrip(" ")
        return frame.with_columns(
            frame[self._variables[position]["name"]].scatter(list(reread), list(reread.values()))
            for position, reread in cells.items()
            if reread
        )


def _periods(column: pl.Series, unit: str) -> pl.Series:
    """Months and the like as Stata shows them, 2024m3. The library takes their count for a count of days."""
    count = column.cast(pl.Int32) - _STATA_EPOCH_DAY
    if unit == "y":
        return count
    per_year = _PERIODS_IN_A_YEAR[unit]
    return (
        (_STATA_EPOCH_YEAR + count // per_year).cast(pl.String)
        + unit
        + (count % per_year + 1).cast(pl.String)
    )
