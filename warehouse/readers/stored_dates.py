"""Statistical programs store a date as a count from an epoch. These turn counts into dates, and back."""

from datetime import date

import polars as pl

DAY = 86_400
# In place of a value that cannot be given, so that it is reported and never taken for a blank.
UNREADABLE = "(unreadable)"
_UNIX = date(1970, 1, 1)
_RANGE = ((date(1, 1, 1) - _UNIX).days * DAY, (date(9999, 12, 31) - _UNIX).days * DAY)


def from_seconds(seconds: pl.Series, epoch: date, whole_days: bool = False) -> pl.Series:
    """Dates or datetimes; or their text, if some count is beyond any calendar."""
    since_1970 = seconds.cast(pl.Float64) + (epoch - _UNIX).days * DAY
    beyond = ~since_1970.is_between(*_RANGE).fill_null(True)
    moments = (since_1970.set(beyond, None) * 1000).round().cast(pl.Int64).cast(pl.Datetime("ms"))
    moments = moments.dt.date() if whole_days else moments
    if not beyond.any():
        return moments
    return moments.dt.to_string("%F" if whole_days else "%F %T").set(beyond, UNREADABLE)


def from_days(days: pl.Series, epoch: date) -> pl.Series:
    return from_seconds(days.cast(pl.Float64) * DAY, epoch, whole_days=True)


def as_stored(column: pl.Series, epoch: date) -> pl.Series:
    """The days of a date, or the seconds of any other time, as they were before a library converted them."""
    if not column.dtype.is_temporal():
        return column
    count, days = column.to_physical().cast(pl.Float64), (_UNIX - epoch).days
    if column.dtype == pl.Date:
        return count + days
    seconds = count / {"ms": 1e3, "us": 1e6, "ns": 1e9}[getattr(column.dtype, "time_unit", "ns")]
    return seconds + days * DAY if column.dtype == pl.Datetime else seconds
