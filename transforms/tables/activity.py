"""A register's clients by calendar month."""

from collections.abc import Iterator
from datetime import date

import duckdb
import polars as pl

from fplife.schemas.study import Settings, named_dimensions
from fplife.transforms import sql
from fplife.transforms.estimation.monthly_counts import method_numbers, method_rows_frame
from fplife.transforms.histories import DIMENSION, Histories, is_method
from fplife.transforms.histories.clock import century_month, first_day, month_of
from fplife.transforms.intervals.dimensions import categories


def activity(db: duckdb.DuckDBPyConnection, histories: Histories) -> Iterator[pl.DataFrame]:
    uses = histories.episodes.with_row_index("episode").filter(is_method(pl.col("state")) & histories.lapses)
    if uses.is_empty() or histories.as_of is None:
        return
    by = [["facility"]] * (DIMENSION + "facility" in uses) + histories.settings.by
    for name, category in categories(uses, histories, named_dimensions(by)):
        yield _by_month(db, uses, category, histories.as_of, histories.settings).with_columns(
            dimension=pl.lit(name)
        )


def _by_month(
    db: duckdb.DuckDBPyConnection, uses: pl.DataFrame, category: pl.Series, as_of: date, settings: Settings
) -> pl.DataFrame:
    stops = pl.col("ended") | (pl.col("end_date") < as_of)
    months = uses.select(
        method=pl.col("state").to_physical().cast(pl.UInt8),
        category=category.to_physical().cast(pl.Int32),
        first_month=century_month(pl.col("start_date")),
        last_month=pl.when(stops).then(century_month(pl.col("end_date"))),
        is_new="start_known",
        lapses=(pl.col("reason").is_in(["lapsed", "expired"]) & ~pl.col("due_in_silence")).fill_null(False),
    )
    method_rows = method_rows_frame(method_numbers(settings.method_rows))
    counted = sql.run(db, __name__, uses=months, method_rows=method_rows, final_month=month_of(as_of))
    return counted.with_columns(
        method=pl.Series(list(settings.method_rows)).gather(counted["method_row"]),
        category=category.dtype.categories.gather(counted["category"]),  # type: ignore[attr-defined]
        calendar_month=first_day(pl.col("month")),
    )
