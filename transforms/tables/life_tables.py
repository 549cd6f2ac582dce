"""The life table, month by month."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from fplife.transforms.estimation.curves import before
from fplife.transforms.estimation.group_counts import GroupCounts
from fplife.transforms.estimation.monthly_counts import MonthlyCounts, divide
from fplife.transforms.estimation.variance import Figures
from fplife.transforms.tables.continuation import Continuation


def life_tables(continuation: Continuation) -> Iterator[pl.DataFrame]:
    for tables, batch, figures in continuation:
        yield _life_table(tables, batch, tables.counts(batch), figures)


def _life_table(
    tables: GroupCounts, batch: np.ndarray, counts: MonthlyCounts, figures: Figures
) -> pl.DataFrame:
    running = counts.running
    at_start = before(figures.estimate, 1.0)
    months_used = np.where(running, (at_start + figures.estimate) / 2, 0.0)
    ended = counts.ended.sum(axis=1)
    columns = {
        "entered": counts.entered,
        "at_risk": counts.at_risk,
        "at_risk_n": counts.at_risk_n.round(),
        "exposed": counts.exposed,
        "ended": ended,
        "withdrawn": counts.withdrawn,
        "q": divide(ended, counts.exposed),
        "continuation": figures.estimate,
        "se": figures.se,
        "ci_low": figures.low,
        "ci_high": figures.high,
        "months_used": months_used,
        "expected_months": divide(np.cumsum(months_used[:, ::-1], axis=1)[:, ::-1], at_start, np.nan),
    }
    row, month = np.nonzero(running)
    return tables.labelled(batch[row], month=month + 1, **{name: a[running] for name, a in columns.items()})
