"""The local day of a date that carries a time and a zone."""

import re
from collections.abc import Mapping
from datetime import datetime, timedelta

import polars as pl

from fplife.schemas.errors import InputError

Zone = str | timedelta

_HOUR, _DAY = 3600, 86_400
_NEARLY_ALL = 0.9
_OFFSET = r"(?<sign>[-+])(?<hours>0?\d|1[0-4])(?::?(?<minutes>[0-5]\d))?"
_CLOCK = (
    r"[T :](?<hour>[0-9]{1,2})[:h]?(?<minute>[0-9]{2})(?::?(?<second>[0-9]{2})(?:[.,][0-9]+)?)?"
    r"(?: ?(?<half>[ap])\.? ?m\.?)?"
)
_END = r"(?: ?[(\[].*[)\]])?(?: \d{4})?$"
_INSTANT = rf"(?i){_CLOCK} ?(?<utc>Z|UTC|GMT)? ?(?:{_OFFSET})?{_END}"
_MAY_HAVE_ZONE = r"(?i)[\d ](?:Z|UTC|GMT)|[:T]\d[\d.,]* ?(?:[ap]\.? ?m\.? ?)?[-+]\d"


def named_zone(timezone: str, file: str) -> Zone:
    if match := re.fullmatch("(?:UTC|GMT)?" + _OFFSET.replace("?<", "?P<"), timezone):
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        return -offset if match["sign"] == "-" else offset
    try:
        # Polars carries its own table of zones, which Windows lacks.
        if timezone[:1].isalpha():
            pl.Series([datetime(2000, 1, 1)]).dt.convert_time_zone(timezone)
            return timezone
    except pl.exceptions.PolarsError:
        pass
    raise InputError(
        f'{file}: timezone = "{timezone}" is not a time zone. Under [source], give a name such as '
        '"Africa/Nairobi", or an offset such as "+03:00".'
    )


def written_clocks(text: pl.Series) -> pl.DataFrame | None:
    """Each instant's `time` of day and `offset` from UTC in seconds; None if no cell is an instant."""
    if not text.str.contains(_MAY_HAVE_ZONE).any():
        return None

    def number(name: str) -> pl.Expr:
        return pl.col(name).cast(pl.Int32, strict=False).fill_null(0)

    afternoon = pl.col("half").is_in(["p", "P"]).cast(pl.Int32)
    hour = (
        pl.when(pl.col("half").is_null()).then(number("hour")).otherwise(number("hour") % 12 + 12 * afternoon)
    )
    offset = number("hours") * _HOUR + number("minutes") * 60
    zoned = pl.col("utc").is_not_null() | pl.col("sign").is_not_null()
    return (
        text.str.extract_groups(_INSTANT)
        .struct.unnest()
        .select(
            time=pl.when(zoned).then(hour * _HOUR + number("minute") * 60 + number("second")),
            offset=pl.when(pl.col("sign") == "-").then(-offset).when(zoned).then(offset),
        )
    )


def native_clocks(series: pl.Series) -> pl.DataFrame | None:
    """As `written_clocks`, for a column of dates or datetimes."""
    if not isinstance(series.dtype, pl.Datetime) or series.dtype.time_zone is None:
        return None
    local = series.dt.replace_time_zone(None).dt.epoch("s")
    return pl.DataFrame({"time": local % _DAY, "offset": local - series.dt.epoch("s")}).cast(pl.Int32)


def local_days(
    days: Mapping[str, pl.Series], clocks: Mapping[str, pl.DataFrame], zone: Zone | None
) -> dict[str, pl.Series]:
    """For each column that has clocks, its written days moved to the local ones."""
    if zone is not None:
        return {name: _in_zone(days[name], clock, zone) for name, clock in clocks.items()}
    return {
        name: (days[name].to_physical() + late).cast(pl.Date) for name, late in a_day_later(clocks).items()
    }


def a_day_later(clocks: Mapping[str, pl.DataFrame]) -> dict[str, pl.Series]:
    """With no zone given, the instants that are taken for the next day's midnight, east of Greenwich."""
    # Another offset than zero is already local.
    utc = {
        name: clock.select(pl.when(pl.col("offset") == 0).then("time")).to_series()
        for name, clock in clocks.items()
    }
    # A column with few dates follows the table, unless the table has real times of day too.
    shared = _midnight(pl.concat(utc.values())) if len(utc) > 1 else None
    return {
        name: (times >= (shared or _midnight(times) or _DAY)).fill_null(False) for name, times in utc.items()
    }


def _in_zone(days: pl.Series, clock: pl.DataFrame, zone: Zone) -> pl.Series:
    utc = pl.col("day").cast(pl.Datetime("ms")) + pl.duration(
        seconds=pl.col("time") - pl.col("offset"), time_unit="ms"
    )
    local = utc + zone if isinstance(zone, timedelta) else utc.dt.convert_time_zone(zone)
    return (
        clock.with_columns(day=days).select(pl.coalesce(local.dt.date(), "day").alias(days.name)).to_series()
    )


def _midnight(times: pl.Series) -> int | None:
    """The UTC time at which the next local day begins, if nearly all instants are a midnight in the east."""
    counts: dict[int, int] = dict(times.filter(times % 900 == 0).value_counts().rows())
    if not counts:
        return None
    usual = max(sorted(counts), key=counts.__getitem__) or _DAY
    counts[_DAY] = counts.get(0, 0)
    # Daylight saving gives a second midnight, an hour from the first.
    other = max(usual + _HOUR, usual - _HOUR, key=lambda time: counts.get(time, 0))
    nearly_all = counts[usual] + counts.get(other, 0) >= _NEARLY_ALL * times.count()
    # Up to noon it is a midnight in the west, or an hour chosen to be the same day everywhere.
    return min(usual, other) if nearly_all and usual > _DAY // 2 else None
