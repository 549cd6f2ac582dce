"""For each month of starting, how many continue after each month (El-Nomrossey, tables I and II)."""

from collections.abc import Iterator

import duckdb
import numpy as np
import polars as pl

from fplife.transforms import sql
from fplife.transforms.estimation.curves import estimate, statistic
from fplife.transforms.estimation.starters import MOST_IN_DETAIL, by_start
from fplife.transforms.intervals import Intervals
from fplife.transforms.intervals.causes import ANY
from fplife.transforms.intervals.dimensions import categories

_LEADING_MONTHS = [3, 6, 12, 24, 36]


def cohorts(db: duckdb.DuckDBPyConnection, intervals: Intervals) -> Iterator[pl.DataFrame]:
    histories, settings = intervals.histories, intervals.histories.settings
    scope = intervals.scopes[settings.scopes[0]]
    if not histories.dated or not (scope.frame["entry_month"] == 0).any():
        return
    starts = scope.frame.select(
        "start_date", observed_to=histories.observed_to().gather(scope.frame["episode"])
    )
    seen = sql.run(
        db, __name__, starts=starts, lag_months=settings.lag_months, fixed=settings.month_length == "fixed"
    )
    for dimension, category in categories(scope.frame, histories, settings.dimensions):
        in_brief = category.n_unique() > MOST_IN_DETAIL
        tables, keys = by_start(db, scope, category, "1mo", settings, pooled=in_brief)
        whole_months = keys.join(seen, on="start", how="left", maintain_order="left")[
            "whole_months"
        ].to_numpy()
        for batch, counts in tables.batches():
            continuing = 1 - estimate(counts, [statistic("net", ANY, scope.causes)], settings).value[:, 0]
            months = np.arange(1, counts.months + 1)
            shown = (months <= whole_months[batch, None]) & ~np.isnan(continuing)
            row, month = np.nonzero(shown & (np.isin(months, _LEADING_MONTHS) | (not in_brief)))
            yield keys[batch[row]].with_columns(
                dimension=pl.lit(dimension),
                cohort="start",
                month=month + 1,
                started=counts.entered[row, 0],
                starters_n=counts.entered_n[row, 0].round(),
                estimate=continuing[row, month],
                continuing=(counts.entered[row, 0] * continuing[row, month]).round(9),
            )
