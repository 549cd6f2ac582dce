"""DHS's percent distribution of stops by reason. It has no lag, and is no life table."""

from collections.abc import Iterator

import polars as pl

from fplife.schemas.vocabulary import REASONS
from fplife.transforms.estimation import Counts
from fplife.transforms.histories import Histories, is_method
from fplife.transforms.histories.clock import century_month
from fplife.transforms.tables.after_stopping import standings

_RECALLED_MONTHS = 60


def reasons(histories: Histories, counts: Counts) -> Iterator[pl.DataFrame]:
    if histories.tallies is not None or not histories.shows_failures:
        return
    episodes, reason = histories.episodes, pl.col("reason").cast(pl.String)
    recorded = ~pl.col("reason_missing") if "reason_missing" in episodes else reason != "unknown"
    # The interview is in the month after the last one observed.
    months_ago = century_month(pl.lit(histories.observed_to())) + 1 - century_month(pl.col("end_date"))
    stops = episodes.with_row_index("episode").filter(
        is_method(pl.col("state")),
        "ended",
        recorded,
        (months_ago < _RECALLED_MONTHS) | (not histories.monthly),
    )
    present = set(stops["reason"].unique().drop_nulls())
    order = [*(name for name in REASONS if name in present), *sorted(present - set(REASONS))]
    stops = stops.select(
        "episode",
        "person",
        "state",
        "start_date",
        histories.weights(stops["person"]),
        status=reason.cast(pl.Enum(order)),
    )
    for frame in standings(stops.drop_nulls("status"), histories, counts):
        yield frame.rename({"status": "reason"})
