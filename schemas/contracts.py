"""Row contracts, enforced by pandera. Each format states its rules as polars expressions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import polars as pl


class Rule(NamedTuple):
    """`holds` must not be false in any row; `problem` says what is wrong where it is."""

    column: str
    problem: str
    holds: pl.Expr


def broken_rules(records: pl.DataFrame, rules: Sequence[Rule]) -> pl.DataFrame:
    """One row for each breach: the record's `index`, the `column` and the `rule`. No cell is copied."""
    import pandera.polars as pa  # Late: it takes longer to import than a survey takes to read.

    def check(rule: Rule) -> Callable[[Any], pl.LazyFrame]:
        return lambda data: data.lazyframe.select(rule.holds.fill_null(True).alias(data.key))

    columns = {
        column: pa.Column(
            nullable=True,
            checks=[
                pa.Check(check(rule), error=rule.problem, ignore_na=False)
                for rule in rules
                if rule.column == column
            ],
        )
        for column in dict.fromkeys(rule.column for rule in rules)
    }
    try:
        pa.DataFrameSchema(columns).validate(records, lazy=True)
    except pa.errors.SchemaErrors as errors:
        breaches = errors.failure_cases.select(pl.col("index").cast(pl.UInt32), "column", rule="check")
        if breaches["index"].has_nulls():
            raise RuntimeError(f"A rule on {breaches['column'][0]} could not be evaluated.") from None
        return breaches.sort("index", maintain_order=True)
    return pl.DataFrame(schema={"index": pl.UInt32, "column": pl.String, "rule": pl.String})
