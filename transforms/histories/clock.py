"""Century-months: month 1 is January 1900."""

from datetime import date

import numpy as np
import polars as pl

_JANUARY_1970 = 841
LAST_CENTURY_MONTH = 2412  # December 2100

# Indexed by century-month. Looking a day up is several times faster than building it.
_FIRST_DAYS = (
    (np.arange(LAST_CENTURY_MONTH + 2) - _JANUARY_1970).astype("M8[M]").astype("M8[D]").astype(np.int32)
)


def century_month(day: pl.Expr) -> pl.Expr:
    return (day.dt.year() - 1900) * 12 + day.dt.month()


def month_of(day: date) -> int:
    return (day.year - 1900) * 12 + day.month


def first_day(month: pl.Expr) -> pl.Expr:
    return pl.lit(pl.Series(_FIRST_DAYS)).gather(month.clip(0, LAST_CENTURY_MONTH + 1)).cast(pl.Date)


def last_day(month: pl.Expr) -> pl.Expr:
    return plus_days(first_day(month + 1), -1)


def plus_days(day: pl.Expr, days: pl.Expr | int) -> pl.Expr:
    return (day.cast(pl.Int32) + days).cast(pl.Int32).cast(pl.Date)


def days_between(earlier: pl.Expr, later: pl.Expr) -> pl.Expr:
    return later.cast(pl.Int32) - earlier.cast(pl.Int32)
