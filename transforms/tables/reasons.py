"""DHS's percent distribution of stops by reason. It has no lag, and is no life table."""

from collections.abc import Iterator

import polars as pl

from fplife.schemas.vocabulary import REASONS
from fplife.transforms.estimation import Counts
from fplife.transforms.histories import Histories, is_method
from fplife.transforms.histories.clock import century_month
from fplife.transforms.intervals import recorded_reasons
from fplife.transforms.intervals.shards import Shards
from fplife.transforms.tables.after_stopping import standings

_RECALLED_MONTHS = 60


def reasons(shards: Shards, counts: Counts) -> Iterator[pl.DataFrame]:
    outline = shards.outline
    if outline.tallies is not None or not outline.shows_failures:
        return
    present = recorded_reasons(outline)
    status = pl.Enum([*(name for name in REASONS if name in present), *sorted(present - set(REASONS))])
    frames = [
        frame.rename({"status": "reason"})
        for frame in standings(lambda each: _stops(each.histories, status), shards, counts)
    ]
    given = {reason for frame in frames[:1] for reason in frame.filter(pl.col("estimate") > 0)["reason"]}
    yield from (frame.filter(pl.col("reason").is_in(given)) for frame in frames)


def _stops(histories: Histories, status: pl.Enum) -> pl.DataFrame:
    episodes, reason = histories.episodes, pl.col("reason").cast(pl.String)
    recorded = ~pl.col("reason_missing") if "reason_missing" in episodes else reason != "unknown"
    # The interview is in the month after the last one observed.
    months_ago = century_month(pl.lit(histories.observed_to())) + 1 - century_month(pl.col("end_date"))
    stops = episodes.with_row_index("episode").filter(
        is_method(pl.col("state")),
        "ended",
        recorded & reason.is_not_null(),
        (months_ago < _RECALLED_MONTHS) | (not histories.monthly),
    )
    weight = histories.weights(stops["person"])
    return stops.select("episode", "person", "state", "start_date", weight, status=reason.cast(status))
