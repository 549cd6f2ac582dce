"""The one place where cells become values. Each function takes a column of any type."""

from fplife.transforms.cells import Parsed, clean_text
from fplife.transforms.dates import parse_dates
from fplife.transforms.numerals import parse_numbers

__all__ = ["Parsed", "clean_text", "parse_dates", "parse_numbers"]
