"""SAS data sets and transport files. Their value labels are in a catalog of their own, which is not read."""

import mmap
import re
from datetime import date
from pathlib import Path

import polars as pl

from fplife.schemas.errors import InputError
from fplife.warehouse.readers.statistical import StatisticalTable
from fplife.warehouse.readers.stored_dates import UNREADABLE, as_stored, from_days, from_seconds
from fplife.warehouse.readers.table import DAMAGED

_EPOCH = date(1960, 1, 1)
# Only the format says whether a number counts days or seconds. Whole names, since a user's may start alike.
_DAYS = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|([BE]|IS)8601DA|NLDATE\w*|DAY|DOWNAME|JULDAY|JULIAN"
    r"|MONNAME|MONTH|MONYY|QTRR?|WEEKDAT[EX]|WEEKDAY|(YY)?WEEK[UVW]|WORDDAT[EX]|YEAR|YYMON|MINGUO|NENGO"
    r"|H(EB)?DATE|PDJUL[GI]|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)"
)
_SECONDS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|([BE]|IS)8601(D[NTXZ]|LX)|NLDATM\w*|[A-Z]{3}DFDT"
)
_RECORD_BYTES = 80


class SasTable(StatisticalTable):
    def _corrected(self, frame: pl.DataFrame, positions: list[int]) -> pl.DataFrame:
        return pl.DataFrame(
            [
                _times(column, self._variables[p]["format"] or "")
                for p, column in zip(positions, frame, strict=True)
            ]
        )


class TransportTable(SasTable):
    """It does not state its number of rows, so that is worked out from its size."""

    def __init__(self, path: Path, name: str) -> None:
        super().__init__(path, name)
        with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content:
            start = content.find(b"HEADER RECORD*******OBS") + _RECORD_BYTES
            if content.find(b"HEADER RECORD*******MEMB", start) >= 0:
                raise InputError(f"{name}: it holds several data sets. Export the one to read by itself.")
            size, row_bytes = len(content), self._metadata["row_length"]
            spare = (size - start) % row_bytes
            if size % _RECORD_BYTES or spare >= _RECORD_BYTES or content[size - spare :].strip(b" "):
                raise InputError(f"{name}: {DAMAGED}")
        # The last record is padded, so its rows may be none.
        self._metadata["row_count"] = (size - start - _RECORD_BYTES) // row_bytes


def _times(column: pl.Series, display: str) -> pl.Series:
    name = display.upper().rstrip("0123456789.")
    if column.dtype == pl.String:
        return column
    if column.dtype == pl.Time and column.has_nulls():
        # The library blanks a time of 24 hours or more, and so a datetime that is shown as a time.
        return column.cast(pl.String).fill_null(UNREADABLE)
    if _DAYS.fullmatch(name):
        return from_days(as_stored(column, _EPOCH), _EPOCH)
    if _SECONDS.fullmatch(name):
        return from_seconds(as_stored(column, _EPOCH), _EPOCH)
    return column if column.dtype == pl.Time else as_stored(column, _EPOCH)
