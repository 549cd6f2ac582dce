"""Life tables for each time of starting, within each category."""

import duckdb
import polars as pl

from fplife.schemas.study import Settings
from fplife.transforms.estimation.group_counts import GroupCounts
from fplife.transforms.intervals.censoring import ScopeIntervals

# With more categories than this, each has a table only for all methods together.
MOST_IN_DETAIL = 20


def by_start(
    db: duckdb.DuckDBPyConnection,
    scope: ScopeIntervals,
    category: pl.Series,
    every: str,
    settings: Settings,
    *,
    pooled: bool,
) -> tuple[GroupCounts, pl.DataFrame]:
    """The counts, and each table's method, category and `start`: the first day of its month or quarter."""
    rows = scope.frame.with_columns(category=category, start=pl.col("start_date").dt.truncate(every)).filter(
        entry_month=0
    )
    if pooled:
        rows = rows.with_columns(method=pl.lit(None, rows.schema["method"]))
    groups = rows.select("category", "start").unique().sort(pl.all()).with_row_index("group")
    number = rows.select("category", "start").join(
        groups, on=["category", "start"], how="left", maintain_order="left"
    )["group"]
    names = groups["group"].cast(pl.String)
    tables = GroupCounts(
        db, rows, names.cast(pl.Enum(names)).gather(number), ("", ""), scope.causes, settings
    )
    keys = groups[tables.keys["category"].cast(pl.UInt32)].select(pl.col("category").cast(pl.String), "start")
    return tables, keys.with_columns(tables.keys["method"])
