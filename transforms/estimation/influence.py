"""Taylor linearisation: how much each cluster moves a table's figures."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fplife.schemas.study import Settings
from fplife.transforms.estimation.curves import Curves
from fplife.transforms.estimation.group_counts import GroupCounts
from fplife.transforms.estimation.monthly_counts import ENTERED, WITHDRAWN, MonthlyCounts, divide
from fplife.transforms.estimation.picks import Picks
from fplife.transforms.estimation.sample_design import SampleDesign, renumber, sums_matrix

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Cells:
    """One table's intervals, pooled where entry, exit and outcome agree, since those move it alike.

    `totals` is the weight in each of `clusters` by each cell. An exit of `months` + 1 is any later one.
    """

    entry: np.ndarray
    exit: np.ndarray
    outcome: np.ndarray
    clusters: np.ndarray
    totals: "csr_array"
    months: int
    outcomes: int
    settings: Settings

    @classmethod
    def of(cls, tables: GroupCounts, table: int, design: SampleDesign, months: int) -> "Cells":
        rows = tables.members(table)
        entry, exit, outcome, weight, person = (column[rows] for column in tables.columns)
        outcomes = 2 * len(tables.causes.names)
        shape = (months + 1, months + 2, outcomes + 1)
        parts = (
            np.minimum(entry, months),
            np.minimum(exit, months + 1),
            np.where(exit > months, 0, outcome + 1),
        )
        cells, cell = renumber(np.ravel_multi_index(parts, shape), int(np.prod(shape)))
        clusters, cluster = renumber(design.cluster_of_person[person], design.clusters)
        entry, exit, outcome = np.unravel_index(cells, shape)
        totals = sums_matrix(cluster, cell, weight, (len(clusters), len(cells)))
        return cls(entry, exit, outcome - 1, clusters, totals, months, outcomes, tables.settings)

    def influence(self, counts: MonthlyCounts, curves: Curves, row: int, picks: Picks) -> np.ndarray:
        """The change in each picked share ended (columns) for a unit of weight in each cell (rows)."""
        by_q1, by_q2 = curves.gradient(row, picks.which, picks.month)
        per_exposed = divide(counts.running[row].astype(float), counts.exposed[row])
        by_exposure = -(by_q1 * curves.q1[row, picks.which] + by_q2 * curves.q2[row, picks.which])
        own = np.array([each.outcomes for each in picks.statistics])[picks.which]
        return self.spread(
            counts, row, by_exposure * per_exposed, by_q1 * per_exposed, by_q2 * per_exposed, own
        )

    def spread(
        self,
        counts: MonthlyCounts,
        row: int,
        by_exposure: np.ndarray,
        by_own: np.ndarray,
        by_other: np.ndarray,
        own: np.ndarray,
    ) -> np.ndarray:
        """Cells by figures, from each figure's derivatives (figures by months) with respect to exposure, to
        its own events, and to other endings. `own` is how many of its events each outcome stands for."""
        by_exposure, by_own, by_other = (
            np.pad(a.T, ((1, 1), (0, 0))) for a in (by_exposure, by_own, by_other)
        )
        by_any_ending = np.zeros_like(by_exposure)
        if self.settings.first_month == "half":
            if counts.exposed[row, 0] > counts.ended[row, :, 0].sum():
                by_exposure[1] /= 2
            else:  # Exposure was raised to the month's endings, so it moves with them.
                by_any_ending[1] = by_exposure[1]
                by_exposure[1] = 0
        so_far = np.cumsum(by_exposure, axis=0)
        influence = so_far[self.exit] - so_far[self.entry]
        ends = self.outcome != WITHDRAWN
        if self.settings.last_month == "half":
            influence[~ends] -= by_exposure[self.exit[~ends]] / 2
        exit, events = self.exit[ends], own.T[self.outcome[ends]]
        influence[ends] += np.where(events, events * by_own[exit], by_other[exit]) + by_any_ending[exit]
        return influence

    def reweighted(self, factors: np.ndarray) -> MonthlyCounts:
        """The table's counts under each row of `factors`, which multiply the clusters' weights."""
        shape = (2 + self.outcomes, self.months + 1)
        entries = np.ravel_multi_index((0, self.entry), shape)
        exits = np.ravel_multi_index((self.outcome - ENTERED, self.exit - 1), shape)
        cell = np.tile(np.arange(len(entries)), 2)
        moves = sums_matrix(
            cell, np.append(entries, exits), np.ones(len(cell)), (len(entries), shape[0] * shape[1])
        )
        weight = (factors @ self.totals @ moves).reshape(-1, *shape)
        occupied = ((factors > 0).astype(float) @ self.totals.sign() @ moves).reshape(-1, *shape)
        return MonthlyCounts.from_moves(weight, weight, occupied, self.settings).up_to(self.months)
