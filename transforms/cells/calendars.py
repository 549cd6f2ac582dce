"""The Gregorian day that a year, month and day stand for in each calendar."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta

import nepali_datetime

FIRST_YEAR, LAST_YEAR = 1900, 2100
_MESKEREM_2016 = date(2023, 9, 12)
_BUDDHIST_LEAD = 543


@dataclass(frozen=True)
class Calendar:
    convert: Callable[[int, int, int], date]
    # Two-digit years stand for the hundred years from this one.
    first_short_year: int
    has_gregorian_months: bool

    def day(self, year: int, month: int, day: int) -> date | None:
        try:
            value = self.convert(year, month, day)
        except (ValueError, OverflowError):
            return None
        return value if FIRST_YEAR <= value.year <= LAST_YEAR else None

    def full_year(self, digits: str) -> int:
        if len(digits) != 2:
            return int(digits)
        return self.first_short_year + (int(digits) - self.first_short_year) % 100


def _ethiopian(year: int, month: int, day: int) -> date:
    """Twelve months of 30 days and one of 5, or of 6 in the year before a multiple of four."""
    length = 30 if month < 13 else 5 + (year % 4 == 3)
    if not (1 <= month <= 13 and 1 <= day <= length):
        raise ValueError("no such day")
    years = year - 2016
    return _MESKEREM_2016 + timedelta(days=365 * years + years // 4 + 30 * (month - 1) + day - 1)


def _nepali(year: int, month: int, day: int) -> date:
    return nepali_datetime.date(year, month, day).to_datetime_date()


def _buddhist(year: int, month: int, day: int) -> date:
    return date(year - _BUDDHIST_LEAD, month, day)


GREGORIAN = Calendar(date, 1950, has_gregorian_months=True)
CALENDARS = {
    "gregorian": GREGORIAN,
    "ethiopian": Calendar(_ethiopian, 1943, has_gregorian_months=False),
    "nepali": Calendar(_nepali, 2001, has_gregorian_months=False),
    "buddhist": Calendar(_buddhist, 1950 + _BUDDHIST_LEAD, has_gregorian_months=True),
}
