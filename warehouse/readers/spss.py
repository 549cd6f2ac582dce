"""SPSS files, where every date and time is a count of seconds, whatever its display."""

import struct
from datetime import date

import polars as pl

from fplife.warehouse.readers.statistical import StatisticalTable
from fplife.warehouse.readers.stored_dates import DAY, as_stored, from_seconds

_EPOCH = date(1582, 10, 14)
_DATES = {20, 23, 24, 28, 29, 30, 38, 39}  # DATE, ADATE, JDATE, MOYR, QYR, WKYR, EDATE, SDATE
_DATETIMES = {22, 41}  # DATETIME, YMDHMS
_TIME = 21
_SPANS = {_TIME, 25, 40}  # And DTIME, MTIME
# No span of time in records is this long, so it is a date shown as a time.
_LEAST_DATE = (date(1800, 1, 1) - _EPOCH).days * DAY
_HEADER_BYTES, _VARIABLE_RECORD, _PLAIN_FORMAT = 176, 2, 0x050802


class SpssTable(StatisticalTable):
    def _corrected(self, frame: pl.DataFrame, positions: list[int]) -> pl.DataFrame:
        # The library blanks a time of 24 hours or more.
        if doubtful := [
            p for p, c in zip(positions, frame, strict=True) if c.dtype == pl.Time and c.has_nulls()
        ]:
            frame = frame.with_columns(self._as_given(doubtful, self._without_time_formats()))
        return pl.DataFrame(
            [
                _times(column, self._variables[p]["format_type"])
                for p, column in zip(positions, frame, strict=True)
            ]
        )

    def _without_time_formats(self) -> bytes:
        content = bytearray(self._path.read_bytes())
        order = "<" if content[64] else ">"  # By the layout code, which is 2 or 3.
        at = _HEADER_BYTES
        while True:
            record, _, labelled, missing, display = struct.unpack_from(f"{order}5i", content, at)
            if record != _VARIABLE_RECORD:
                return bytes(content)
            if display >> 16 == _TIME:
                struct.pack_into(f"{order}2i", content, at + 16, _PLAIN_FORMAT, _PLAIN_FORMAT)
            at += 32
            if labelled:
                at += 4 + (struct.unpack_from(f"{order}i", content, at)[0] + 3) // 4 * 4
            at += 8 * abs(missing)


def _times(column: pl.Series, display: int) -> pl.Series:
    if display not in _DATES | _DATETIMES | _SPANS or column.dtype == pl.String:
        return column
    seconds = as_stored(column, _EPOCH) * (DAY if column.dtype == pl.Date else 1)
    if display in _SPANS and not (seconds >= _LEAST_DATE).any():
        return column
    return from_seconds(seconds, _EPOCH, whole_days=display in _DATES)
