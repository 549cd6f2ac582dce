"""Where people stand three months after stopping a method while still in need of one."""

from collections.abc import Iterator

import duckdb
import polars as pl

from fplife.schemas.vocabulary import IN_NEED, OUT_OF_RISK, SCOPES
from fplife.transforms.estimation import Counts
from fplife.transforms.intervals import Intervals
from fplife.transforms.intervals.causes import causes_for
from fplife.transforms.tables.after_stopping import sequels, standings


def after_stopping_in_need(
    db: duckdb.DuckDBPyConnection, intervals: Intervals, counts: Counts
) -> Iterator[pl.DataFrame]:
    histories = intervals.histories
    if histories.dated and histories.shows_failures:
        chosen = intervals.uses.filter(_in_need(intervals), ~pl.col("censored")).select("episode")
        stops = sequels(db, histories, histories.settings)
        yield from standings(
            stops.join(chosen, on="episode", how="semi", maintain_order="left"), histories, counts
        )


def _in_need(intervals: Intervals) -> pl.Expr:
    """By the study's own set, if it has one. Otherwise by the reason, however reasons are grouped."""
    histories, reason = intervals.histories, pl.col("reason").cast(pl.String).fill_null("unknown")
    if (own := histories.settings.cause_sets.get(IN_NEED)) is None:
        return ~reason.is_in(["failure", *OUT_OF_RISK])
    recorded = {*intervals.uses["reason"].unique().drop_nulls().cast(pl.String), *histories.possible_reasons}
    causes = causes_for(recorded, SCOPES["method"], histories)
    return causes.classify(reason, pl.col("switched")).cast(pl.String).is_in(own)
