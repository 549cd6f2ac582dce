"""The tables `life_tables`, `decrements` and `summaries`."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from fplife.transforms.causes import ANY
from fplife.transforms.counts import MonthlyCounts, divide
from fplife.transforms.curves import before, statistic
from fplife.transforms.influence import Cells
from fplife.transforms.limits import poisson_limits, ratio_limits
from fplife.transforms.tabulation import Tabulation
from fplife.transforms.variance import Figures, Picks, Variance

_PER_100_WOMAN_YEARS = 1200

Batch = tuple[np.ndarray, MonthlyCounts, Figures]


def continuation(tables: Tabulation, variance: Variance) -> Iterator[Batch]:
    """Continuation at every month, with its errors, for batches of tables."""
    continuing = statistic("continuation", ANY, tables.causes)
    for batch, counts in tables.batches():
        picks = Picks.of([(continuing, month + 1) for month in range(counts.months)])
        yield batch, counts, variance.figures(tables, batch, counts, picks)


def life_table(
    tables: Tabulation, batch: np.ndarray, counts: MonthlyCounts, figures: Figures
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


def decrements(tables: Tabulation) -> list[pl.DataFrame]:
    frames = []
    for batch, counts in tables.batches():
        ended, ended_n = ((a[:, ::2] + a[:, 1::2]).swapaxes(1, 2) for a in (counts.ended, counts.ended_n))
        shown = (ended_n > 0) & counts.running[:, :, None]
        row, month, cause = np.nonzero(shown)
        names = pl.Series(tables.causes.names).gather(cause)
        frames.append(
            tables.labelled(
                batch[row], month=month + 1, cause=names, ended=ended[shown], ended_n=ended_n[shown].round()
            )
        )
    return frames


def sizes(tables: Tabulation, batch: np.ndarray, counts: MonthlyCounts) -> pl.DataFrame:
    """The part of `summaries` that needs no errors."""
    return tables.labelled(
        batch,
        episodes=counts.entered.sum(axis=1),
        episodes_n=counts.entered_n.sum(axis=1).round(),
        starters_n=counts.entered_n[:, 0].round(),
        woman_years=counts.exposed.sum(axis=1) / 12,
    )


def summary(
    tables: Tabulation, batch: np.ndarray, counts: MonthlyCounts, figures: Figures, variance: Variance
) -> pl.DataFrame:
    pearl = _pearl_rates(tables, batch, counts, variance)
    triples = {
        "pearl": [each[:, 0] for each in pearl],
        "pearl_first_year": [each[:, 1] for each in pearl],
        "median_months": [_half_gone(curve) for curve in (figures.estimate, figures.low, figures.high)],
    }
    return (
        sizes(tables, batch, counts)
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
    tables: Tabulation, batch: np.ndarray, counts: MonthlyCounts, variance: Variance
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
