"""Estimates with their standard errors and limits, under each kind of variance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fplife.schemas.study import Settings
from fplife.transforms.estimation.curves import Curves, estimate
from fplife.transforms.estimation.group_counts import GroupCounts
from fplife.transforms.estimation.influence import Cells
from fplife.transforms.estimation.limits import log_log_limits, tietze_error, tietze_limits
from fplife.transforms.estimation.monthly_counts import MonthlyCounts, divide
from fplife.transforms.estimation.picks import Picks
from fplife.transforms.estimation.sample_design import SampleDesign, renumber, sums_matrix

_SCORE_CELLS = 4_000_000  # Cluster scores are held for this many numbers at a time.
_MOSTLY_ONE_CLUSTER = 0.7


class Figures(NamedTuple):
    """Arrays of tables by picks."""

    estimate: np.ndarray
    se: np.ndarray
    low: np.ndarray
    high: np.ndarray
    events_n: np.ndarray


def greenwood(counts: MonthlyCounts, curves: Curves) -> np.ndarray:
    """The delta method over independent multinomial months. For continuation it is Greenwood's formula."""
    q1, q2 = curves.q1, curves.q2
    per_trial = divide(counts.at_risk, counts.exposed * counts.effective_n)[:, None]

    def summed(a1: np.ndarray, a2: np.ndarray, b1: np.ndarray, b2: np.ndarray) -> np.ndarray:
        covariance = a1 * b1 * curves.q1_square + a2 * b2 * q2 - (a1 * q1 + a2 * q2) * (b1 * q1 + b2 * q2)
        return np.cumsum(covariance * per_trial, axis=2)

    u, v = (curves.u1, curves.u2), (curves.v1, curves.v2)
    squares = summed(*u, *u) + curves.c**2 * summed(*v, *v)
    variance = squares + 2 * curves.c * summed(*u, *v)
    return np.where(variance > 1e-13 * np.abs(squares), variance, 0.0)


@dataclass(frozen=True)
class Variance:
    """`design` is given for the kinds that use clusters, and is None for those that take rows as independent."""

    settings: Settings
    design: SampleDesign | None

    def figures(self, tables: GroupCounts, batch: np.ndarray, counts: MonthlyCounts, picks: Picks) -> Figures:
        curves = estimate(counts, picks.statistics, self.settings)
        ended, events_n = picks.take(curves.value), picks.take(curves.events_n)
        if self.design is None:
            variance = self.independent(counts, curves, picks)
        else:
            variance = np.array(
                [self._clustered(tables, t, counts, curves, n, picks) for n, t in enumerate(batch)]
            )
        se = np.where(np.isnan(ended), np.nan, np.sqrt(variance))
        # Past the end of a table in which everyone stopped, the last risk set is the one that counts.
        last = np.maximum(counts.running.sum(axis=1, keepdims=True) - 1, 0)
        at_risk = np.take_along_axis(counts.effective_n, np.minimum(picks.month, last), axis=1)
        low, high = log_log_limits(ended, se, at_risk)
        if self.settings.variance == "tietze":
            totals = [each._replace(outcomes=(True,) * len(each.outcomes)) for each in picks.statistics]
            total = estimate(counts, totals, self.settings)
            low, high = tietze_limits(
                ended,
                picks.take(curves.effective_events),
                picks.take(total.value),
                picks.take(total.events_n),
                high,
                1 - self.settings.lost_share,
            )
        low, high = np.where(picks.continuing, 1 - high, low), np.where(picks.continuing, 1 - low, high)
        return Figures(picks.values(curves), se, low, high, events_n)

    def of_sum(self, tables: GroupCounts, batch: np.ndarray, weights: np.ndarray, picks: Picks) -> np.ndarray:
        """The variance of the sum of tables' figures, each times its weight, counting what shared clusters add."""
        counts = tables.counts(batch, picks.months)
        curves = estimate(counts, picks.statistics, self.settings)
        if self.design is None:
            return (weights[:, None] ** 2 * self.independent(counts, curves, picks)).sum(axis=0)
        cells = [Cells.of(tables, table, self.design, counts.months) for table in batch]
        if self.settings.variance == "brr":
            shifts = np.array([self.replicate_shifts(each, curves, n, picks) for n, each in enumerate(cells)])
            return np.mean(np.einsum("t,trp->rp", weights, shifts) ** 2, axis=0)
        scores = [each.totals @ each.influence(counts, curves, n, picks) for n, each in enumerate(cells)]
        clusters, position = renumber(np.concatenate([each.clusters for each in cells]), self.design.clusters)
        rows = np.arange(len(position))
        pool = sums_matrix(position, rows, np.ones(len(rows)), (len(clusters), len(rows)))
        weighted = np.vstack([weight * score for weight, score in zip(weights, scores, strict=True)])
        return self.design.covariance(clusters, pool @ weighted)

    def independent(self, counts: MonthlyCounts, curves: Curves, picks: Picks) -> np.ndarray:
        if self.settings.variance == "tietze":
            events = picks.take(curves.effective_events) * (1 - self.settings.lost_share)
            return tietze_error(picks.take(curves.value), events) ** 2
        return picks.take(greenwood(counts, curves))

    def _clustered(
        self, tables: GroupCounts, table: int, counts: MonthlyCounts, curves: Curves, row: int, picks: Picks
    ) -> np.ndarray:
        assert self.design is not None
        cells = Cells.of(tables, table, self.design, counts.months)
        sizes = cells.totals.sum(axis=1)
        if len(sizes) > 1 and sizes.max() <= _MOSTLY_ONE_CLUSTER * sizes.sum():
            return self._between_clusters(cells, counts, curves, row, picks)
        # One cluster cannot show how clusters differ, only how its people do, though a few came from others.
        alone = counts.one(row)
        within = picks.take(greenwood(alone, estimate(alone, picks.statistics, self.settings)))[0]
        if len(cells.clusters) < 2:
            return within
        return np.maximum(within, self._between_clusters(cells, counts, curves, row, picks))

    def _between_clusters(
        self, cells: Cells, counts: MonthlyCounts, curves: Curves, row: int, picks: Picks
    ) -> np.ndarray:
        assert self.design is not None
        if self.settings.variance == "brr":
            return np.mean(self.replicate_shifts(cells, curves, row, picks) ** 2, axis=0)
        influence = cells.influence(counts, curves, row, picks)
        varies = np.flatnonzero(influence.any(axis=0))
        variance = np.zeros(len(picks))
        for part in np.array_split(varies, 1 + len(varies) * len(cells.clusters) // _SCORE_CELLS):
            variance[part] = self.design.covariance(cells.clusters, cells.totals @ influence[:, part])
        return variance

    def replicate_shifts(self, cells: Cells, curves: Curves, row: int, picks: Picks) -> np.ndarray:
        """How far each half-sample's shares ended are from the whole sample's."""
        assert self.design is not None
        counts = cells.reweighted(self.design.half_samples[:, cells.clusters])
        halves = picks.take(estimate(counts, picks.statistics, self.settings).value)
        shifts = halves - picks.take(curves.value)[row]
        # A half-sample whose table has run out says nothing; the others speak for it.
        answered = (~np.isnan(shifts)).mean(axis=0)
        return np.nan_to_num(shifts) * np.sqrt(divide(1.0, answered, np.nan))
