"""What enters the life tables."""

import polars as pl

from fplife.transforms.intervals import Intervals


def intervals(intervals: Intervals) -> list[pl.DataFrame]:
    histories = intervals.histories
    return [
        each.frame.with_columns(histories.of_people("subject_id", each.frame["person"]), scope=pl.lit(scope))
        for scope, each in intervals.scopes.items()
        if histories.tallies is None
    ]
