"""Each person's history."""

import polars as pl

from fplife.transforms.histories import Histories


def episodes(histories: Histories) -> list[pl.DataFrame]:
    named = histories.episodes.with_columns(histories.of_people("subject_id", histories.episodes["person"]))
    return [named if histories.dated else named.with_columns(start_date=None, end_date=None)]
