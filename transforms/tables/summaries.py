"""One line for each life table: its size, Pearl rates and median."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from fplife.transforms.estimation import Counts
from fplife.transforms.estimation.curves import before, statistic
from fplife.transforms.estimation.group_counts import GroupCounts
from fplife.transforms.estimation.influence import Cells
from fplife.transforms.estimation.limits import poisson_limits, ratio_limits
from fplife.transforms.estimation.monthly_counts import MonthlyCounts, divide
from fplife.transforms.estimation.variance import Figures, Variance
from fplife.transforms.tables.continuation import Continuation

_PER_100_WOMAN_YEARS = 1200


def summaries(continuation: Continuation, counts: Counts) -> Iterator[pl.DataFrame]:
    for tables, batch, figures in continuation:
        yield _summary(tables, batch, tables.counts(batch), figures, counts.variance)


def sizes(counts: Counts) -> pl.DataFrame:
    """The part that needs no errors, without the cost of the rest."""
    parts = [_sizes(each, *batch) for each in counts.groups for batch in each.batches()]
    return pl.concat(parts) if parts else pl.DataFrame()


def _sizes(tables: GroupCounts, batch: np.ndarray, counts: MonthlyCounts) -> pl.DataFrame:
    return tables.labelled(
        batch,
        episodes=counts.entered.sum(axis=1),
        episodes_n=counts.entered_n.sum(axis=1).round(),
        starters_n=counts.entered_n[:, 0].round(),
        woman_years=counts.exposed.sum(axis=1) / 12,
    )


def _summary(
    tables: GroupCounts, batch: np.ndarray, counts: MonthlyCounts, figures: Figures, variance: Variance
) -> pl.DataFrame:
    pearl = _pearl_rates(tables, batch, counts, variance)
    triples = {
        "pearl": [each[:, 0] for each in pearl],
        "pearl_first_year": [each[:, 1] for each in pearl],
        "median_months": [_half_gone(curve) for curve in (figures.estimate, figures.low, figures.high)],
    }
    return (
        _sizes(tables, batch, counts)
        .with_columns(people_n=tables.people[batch])
        .with_columns(
            pl.Series(name + suffix, values)
            for name, triple in triples.items()
            for suffix, values in zip(("", "_ci_low", "_ci_high"), triple, strict=True)
        )
    )


def _half_gone(continuing: np.ndarray) -> np.ndarray:
    """Where a curve first falls to one half, along a straight line within the month."""
    fallen = continuing <= 0.5 + 1e-12
    month = fallen.argmax(axis=1)[:, None]
    start, end = (np.take_along_axis(a, month, axis=1) for a in (before(continuing, 1.0), continuing))
    return np.where(fallen.any(axis=1), (month + divide(start - 0.5, start - end))[:, 0], np.nan)


def _pearl_rates(
    tables: GroupCounts, batch: np.ndarray, counts: MonthlyCounts, variance: Variance
) -> list[np.ndarray]:
    """The estimate and its two limits, each as tables by (all use, first year)."""
    if not tables.causes.shows_failures:
        return [np.full((len(batch), 2), np.nan)] * 3
    failure = np.array(statistic("net", "failure", tables.causes).outcomes)
    periods = np.array([np.ones(counts.months), np.arange(counts.months) < 12])
    months = counts.exposed @ periods.T
    rate = divide(counts.ended[:, failure].sum(axis=1) @ periods.T, months, np.nan)
    # Equal weights leave the number of failures and of months as they are, and the limits exact.
    effective_months = divide(counts.exposed * counts.effective_n, counts.at_risk) @ periods.T
    low, high = (divide(limit, effective_months, np.nan) for limit in poisson_limits(rate * effective_months))
    if variance.design is not None and tables.weighted:
        for row in np.flatnonzero((rate > 0).any(axis=1)).tolist():
            cells = Cells.of(tables, batch[row], variance.design, counts.months)
            by_failure = divide(periods, months[row][:, None])
            by_exposure = -np.nan_to_num(rate[row])[:, None] * by_failure
            influence = cells.spread(
                counts, row, by_exposure, by_failure, 0 * by_failure, np.tile(failure, (2, 1))
            )
            se = np.sqrt(variance.design.covariance(cells.clusters, cells.totals @ influence))
            some = rate[row] > 0
            low[row, some], high[row, some] = ratio_limits(rate[row, some], se[some] / rate[row, some])
    return [each * _PER_100_WOMAN_YEARS for each in (rate, low, high)]
