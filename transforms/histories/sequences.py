"""Looking backward and forward within one person, in a frame that is sorted by `person`."""

import numpy as np
import polars as pl

PERSON = pl.col("person")
OPENS_PERSON = PERSON.ne_missing(PERSON.shift(1))
CLOSES_PERSON = PERSON.ne_missing(PERSON.shift(-1))
_ROW = pl.int_range(pl.len(), dtype=pl.UInt32)


def previous(value: pl.Expr) -> pl.Expr:
    return pl.when(~OPENS_PERSON).then(value.shift(1))


def following(value: pl.Expr) -> pl.Expr:
    return pl.when(~CLOSES_PERSON).then(value.shift(-1))


def latest(value: pl.Expr, where: pl.Expr) -> pl.Expr:
    """`value` in her last row so far, this one included, in which `where` holds."""
    settles = where.fill_null(False) | OPENS_PERSON
    return pl.when(where).then(value).gather((_ROW * settles).cum_max())


def soonest(value: pl.Expr, where: pl.Expr) -> pl.Expr:
    """`value` in her next row, this one included, in which `where` holds."""
    settles = where.fill_null(False) | CLOSES_PERSON
    return pl.when(where).then(value).filter(settles).gather(settles.cum_sum() - settles)


def of_person(values: pl.Series) -> pl.Expr:
    """For each row, its person's entry in `values`."""
    return pl.lit(values).gather(PERSON)


def anyone_with(frame: pl.DataFrame, condition: pl.Expr) -> pl.Expr:
    """Marks all the rows of each person who has a row that meets `condition`."""
    found = frame.select(PERSON.filter(condition)).to_series()
    people = int(frame["person"][-1]) + 1 if frame.height else 0
    return of_person(pl.repeat(False, people, eager=True).scatter(found, True))


def rows_up_to(rows: pl.DataFrame, time: pl.Expr, others: pl.DataFrame, their_time: pl.Expr) -> np.ndarray:
    """For each of `others`, how many of `rows` come no later, in the order of person and then time."""

    def moments(frame: pl.DataFrame, when: pl.Expr) -> np.ndarray:
        return frame.select(PERSON.cast(pl.Int64) * 2**20 + when.cast(pl.Int64)).to_series().to_numpy()

    return np.searchsorted(moments(rows, time), moments(others, their_time), side="right")
