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
    # Where only a few reasons can be told, their shares would pass for shares of all stops.
    if histories.few_reasons or not histories.shows_failures:
        return
    episodes, reason = histories.episodes, pl.col("reason")
    recorded = ~pl.col("reason_missing") if "reason_missing" in episodes else reason != "unknown"
    reason = pl.when(pl.col("ended") & recorded).then(reason)
    if "open_reason" in episodes:  # DHS counts a reason in the month of the interview as a stop.
        reason = pl.coalesce(reason, pl.when(~pl.col("lost")).then("open_reason"))
    # The interview is in the month after the last one observed.
    months_ago = century_month(pl.lit(histories.observed_to())) + 1 - century_month(pl.col("end_date"))
    stops = (
        episodes.with_columns(reason=reason.cast(pl.String))
        .with_row_index("episode")
        .filter(
            is_method(pl.col("state")),
            pl.col("reason").is_not_null(),
            (months_ago < _RECALLED_MONTHS) | (not histories.monthly),
        )
    )
    present = set(stops["reason"].unique())
    order = [*(name for name in REASONS if name in present), *sorted(present - set(REASONS))]
    stops = stops.select(
        "episode",
        "person",
        "state",
        "start_date",
        histories.weights(stops["person"]),
        status=pl.col("reason").cast(pl.Enum(order)),
    )
    for frame in standings(stops, histories, counts):
        yield frame.rename({"status": "reason"})
