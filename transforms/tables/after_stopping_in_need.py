"""Where people stand three months after stopping a method while still in need of one."""

from collections.abc import Iterator

import duckdb
import polars as pl

from fplife.schemas.vocabulary import IN_NEED, OUT_OF_RISK, SCOPES
from fplife.transforms.estimation import Counts
from fplife.transforms.histories import Histories
from fplife.transforms.intervals import Intervals, recorded_reasons
from fplife.transforms.intervals.causes import causes_for
from fplife.transforms.intervals.shards import Shards
from fplife.transforms.tables.after_stopping import sequels, standings


def after_stopping_in_need(
    db: duckdb.DuckDBPyConnection, shards: Shards, counts: Counts
) -> Iterator[pl.DataFrame]:
    def stops_of(each: Intervals) -> pl.DataFrame:
        chosen = each.uses.filter(_in_need(shards.outline), ~pl.col("censored")).select("episode")
        stops = sequels(db, each.histories, shards.settings)
        return stops.join(chosen, on="episode", how="semi", maintain_order="left")

    if shards.outline.dated and shards.outline.shows_failures:
        yield from standings(stops_of, shards, counts)


def _in_need(outline: Histories) -> pl.Expr:
    """By the study's own set, if it has one. Otherwise by the reason, however reasons are grouped."""
    reason = pl.col("reason").cast(pl.String).fill_null("unknown")
    if (own := outline.settings.cause_sets.get(IN_NEED)) is None:
        return ~reason.is_in(["failure", *OUT_OF_RISK])
    causes = causes_for(recorded_reasons(outline), SCOPES["method"], outline)
    return causes.classify(reason, pl.col("switched")).cast(pl.String).is_in(own)
