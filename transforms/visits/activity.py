"""The tables that only registers have: `activity`, and the list of overdue clients."""

from datetime import date

import duckdb
import polars as pl

from fplife.schemas.study import Settings
from fplife.transforms import sql
from fplife.transforms.clock import century_month, days_between, first_day, month_of
from fplife.transforms.counts import method_numbers, method_rows_frame
from fplife.transforms.histories import DIMENSION, Histories, grace_of


def activity(
    db: duckdb.DuckDBPyConnection, uses: pl.DataFrame, category: pl.Series, as_of: date, settings: Settings
) -> pl.DataFrame:
    """`uses` are the episodes of use, and `category` an enum for each."""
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
    counted = sql.run(db, "activity", uses=months, method_rows=method_rows, final_month=month_of(as_of))
    return counted.with_columns(
        method=pl.Series(list(settings.method_rows)).gather(counted["method_row"]),
        category=category.dtype.categories.gather(counted["category"]),  # type: ignore[attr-defined]
        calendar_month=first_day(pl.col("month")),
    )


def overdue(histories: Histories, as_of: date, settings: Settings) -> pl.DataFrame:
    """Clients whose supply has run out and who have not been back for more, the most recent first."""
    late = histories.episodes.filter(pl.col("awaited") & (pl.col("due_date") < as_of))
    days = days_between(pl.col("due_date"), pl.lit(as_of))
    facility = [pl.col(DIMENSION + "facility").alias("facility")] if DIMENSION + "facility" in late else []
    return late.select(
        histories.of_people("subject_id", late["person"]),
        *facility,
        method=pl.col("state").cast(pl.String),
        last_visit="last_visit",
        due_date="due_date",
        days_overdue=days,
        status=pl.when("due_in_silence")
        .then(pl.lit("upload missing"))
        .when(days >= grace_of(pl.col("state"), settings))
        .then(pl.lit("lapsed"))
        .otherwise(pl.lit("late")),
    ).sort("days_overdue", "subject_id")
