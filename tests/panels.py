"""Invented calendars, written one letter a month, oldest first."""

import polars as pl

FIRST_MONTH = 1441  # January 2020
LETTERS = {
    "p": "pill", "i": "iud", "j": "injectable", "c": "condom", "w": "withdrawal", ".": "none", "P": "pregnant",
    "s": "female_sterilization", "?": "unknown",
}  # fmt: skip
REASONS = {"f": "failure", "w": "wanted_pregnancy", "e": "side_effects", "n": "infrequent_sex", " ": None}


def calendar(histories, **columns):
    """A history is its states, or its states and reasons. The last month is the interview's, so it is not
    observed. Each of `columns` has a value for each person."""
    rows = []
    for person, history in enumerate(histories):
        states, reasons = (history, "") if isinstance(history, str) else history
        rows += [
            (person, FIRST_MONTH + month, LETTERS[state], REASONS[reason])
            for month, (state, reason) in enumerate(zip(states, reasons.ljust(len(states)), strict=True))
        ]
    schema = {"subject_id": pl.Int64, "month": pl.Int64, "state": pl.String, "reason": pl.String}
    frame = pl.DataFrame(rows, schema, orient="row")
    return frame.with_columns(
        pl.Series(name, values).gather(frame["subject_id"]) for name, values in columns.items()
    )


def assert_sound(table):
    """No NaN or infinity, limits around the estimate, and a flag wherever there is no estimate."""
    for column in table.select(pl.col(pl.Float64)):
        assert column.drop_nulls().is_finite().all(), column.name
    if {"estimate", "ci_low", "flag"} <= set(table.columns):
        estimate = pl.col("estimate")
        outside = (pl.col("ci_low") > estimate + 1e-9) | (pl.col("ci_high") < estimate - 1e-9)
        assert table.filter(outside).is_empty()
        assert table.filter(estimate.is_null() & pl.col("flag").is_null()).is_empty()
