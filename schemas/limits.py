"""Stated limits. Input past one is refused at once."""

MAX_CATEGORIES = 10_000
MAX_HISTORY_MONTHS = 1_200
MAX_UNPACKED_BYTES = 50 * 10**9
