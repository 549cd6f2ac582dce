"""Stated limits. Input past one is refused at once."""

MAX_CATEGORIES = 10_000
MAX_HISTORY_MONTHS = 1_200
MAX_UNPACKED_BYTES = 50 * 10**9


MAX_COLUMNS = 40_000
MAX_CELL_BYTES = 131_072
MAX_SHEET_CELLS = 200_000_000
# Above the first, a sheet must have a value in one cell in so many.
SMALL_SHEET_CELLS, MAX_SHEET_SPARSENESS = 5_000_000, 50
