"""The product of monthly transition matrices, and how chance moves it.

Uncertainty is carried as scores: how far each independent unit moves a matrix. Under `design` the units are
clusters. Otherwise each month's multinomial covariance is written as a sum over units, one for each move.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from fplife.transforms.estimation.monthly_counts import divide, still_in
from fplife.transforms.estimation.sample_design import SampleDesign, renumber
from fplife.transforms.tables.multistate.stays import CENSORED, GONE


class Moment(NamedTuple):
    """At one month: the cumulative matrix and the months spent, each with scores (units by origin by state)."""

    matrix: np.ndarray
    scores: np.ndarray
    months: np.ndarray
    month_scores: np.ndarray
    step_variance: np.ndarray


@dataclass(frozen=True)
class Chain:
    """One group's stays, which have a `weight`, over `months` steps. Arrays are months by states (by states)."""

    stays: pl.DataFrame
    states: int
    months: int
    half: bool
    design: SampleDesign | None = None

    @cached_property
    def _columns(self) -> tuple[np.ndarray, ...]:
        stays = self.stays.filter((pl.col("next") != GONE) & (pl.col("first") < self.months))
        return tuple(
            column.to_numpy() for column in stays.select("state", "first", "last", "next", "weight", "person")
        )

    def _tally(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The totals at risk, censored, and making each move."""
        state, first, last, following, *_ = (each.astype(np.int64) for each in self._columns[:4])
        width, size = self.months + 1, self.states
        exits = np.bincount(
            (state * (size + 1) + following + 1) * width + np.minimum(last, self.months),
            values,
            size * (size + 1) * width,
        ).reshape(size, size + 1, width)
        entries = np.bincount(state * width + first, values, size * width).reshape(size, width)
        at_risk = still_in(entries, exits.sum(axis=1))
        return at_risk.T[:-1], exits[:, 0].T[:-1], exits[:, 1:].transpose(2, 0, 1)[:-1]

    @cached_property
    def _unweighted(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._tally(np.ones(len(self._columns[0])))

    @cached_property
    def _weighted(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._tally(self._columns[4])

    @property
    def at_risk_n(self) -> np.ndarray:
        return self._unweighted[0]

    @cached_property
    def exposed(self) -> np.ndarray:
        (at_risk, censored, moves), (at_risk_n, censored_n, moves_n) = self._weighted, self._unweighted
        share = 0.5 if self.half else 1.0
        # Where nobody is seen to stay, rounding must not leave a sliver who do.
        nobody_stays = at_risk_n - share * censored_n - moves_n.sum(axis=2) < 1e-9
        return np.where(nobody_stays, moves.sum(axis=2), at_risk - share * censored)

    @cached_property
    def steps(self) -> np.ndarray:
        """A state with nobody in it keeps its occupants."""
        moving = divide(self._weighted[2], self.exposed[:, :, None])
        return moving + np.eye(self.states) * np.maximum(1 - moving.sum(axis=2), 0)[:, :, None]

    @cached_property
    def _counted(self) -> tuple[np.ndarray, np.ndarray]:
        """The sums of weights and of their squares, over those who count in each step."""
        tallies = (self._unweighted, self._weighted, self._tally(self._columns[4] ** 2))
        people, weights, squares = (at_risk - censored * (not self.half) for at_risk, censored, _ in tallies)
        return np.where(people > 0, weights, 0.0), np.where(people > 0, np.maximum(squares, 0), 0.0)

    @property
    def effective_n(self) -> np.ndarray:
        """For each step, the number who count in any state, by Kish's formula where weights differ."""
        weights, squares = (each.sum(axis=1) for each in self._counted)
        return divide(weights**2, squares)

    @cached_property
    def per_trial(self) -> np.ndarray:
        """One over the effective number exposed."""
        weights, squares = self._counted
        return divide(squares, weights * self.exposed)

    @cached_property
    def matrices(self) -> np.ndarray:
        """The cumulative matrix after each step."""
        products = np.empty_like(self.steps)
        for month, step in enumerate(self.steps):
            products[month] = products[month - 1] @ step if month else step
        return products

    @cached_property
    def _clusters(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.design is not None
        return renumber(self.design.cluster_of_person[self._columns[5]], self.design.clusters)

    @property
    def clusters(self) -> np.ndarray:
        return self._clusters[0]

    @property
    def clustered(self) -> bool:
        return self.design is not None and len(self.clusters) > 1

    def variance(self, scores: np.ndarray, *, full: bool = False) -> np.ndarray:
        flat = scores.reshape(len(scores), self.states**2)
        if self.design is not None and self.clustered:
            found = self.design.covariance(self.clusters, flat, full=full)
        else:
            found = flat.T @ flat if full else np.einsum("ij,ij->j", flat, flat)
        return found if full else found.reshape(self.states, self.states)

    def moments(self, per_trial: np.ndarray | None = None) -> Iterator[Moment]:
        """Each month in turn. With `per_trial`, errors are multinomial with those numbers in place of its own."""
        size = self.states
        matrix, months = np.eye(size), np.zeros((size, size))
        scores = month_scores = np.zeros((0, size, size))
        by_cluster = self.clustered and per_trial is None
        jolts = (
            self._cluster_jolts()
            if by_cluster
            else self._multinomial_jolts(self.per_trial if per_trial is None else per_trial)
        )
        for step, jolt in zip(self.steps, jolts, strict=True):
            moved = (scores.reshape(-1, size) @ step).reshape(scores.shape)
            added = matrix @ jolt
            if by_cluster and len(scores):
                moved += added
                month_scores = month_scores + (scores + moved) / 2
            else:
                month_scores = np.concatenate([month_scores + (scores + moved) / 2, added / 2])
                moved = np.concatenate([moved, added])
            months = months + (matrix + matrix @ step) / 2
            matrix, scores = matrix @ step, moved
            yield Moment(
                matrix, scores, months, month_scores, self.variance(jolt) if per_trial is None else 0 * step
            )

    def _multinomial_jolts(self, per_trial: np.ndarray) -> Iterator[np.ndarray]:
        for step, trials in zip(self.steps, per_trial, strict=True):
            origin, destination = np.nonzero((step > 0) & (step < 1))
            jolt = np.zeros((len(origin), self.states, self.states))
            spread = np.sqrt(step[origin, destination] * trials[origin])[:, None]
            jolt[np.arange(len(origin)), origin] = spread * (np.eye(self.states)[destination] - step[origin])
            yield jolt

    def _cluster_jolts(self) -> Iterator[np.ndarray]:
        """A cluster moves a step by its own moves, less those expected of its exposure."""
        state, first, last, following, weight, _ = self._columns
        clusters, cluster = self._clusters
        size, cell = self.states, cluster.astype(np.int64) * self.states + state
        shape = (len(clusters), size)

        def total(rows: np.ndarray) -> np.ndarray:
            return np.bincount(cell[rows], weight[rows], len(clusters) * size).reshape(shape)

        present = np.zeros(shape)
        for month, step in enumerate(self.steps):
            present += total(np.flatnonzero(first == month))
            leaving = np.flatnonzero(last == month)
            censored, moving = leaving[following[leaving] == CENSORED], leaving[following[leaving] >= 0]
            per_exposed = divide(1.0, self.exposed[month])
            exposure = (present - total(censored) * (0.5 if self.half else 1.0)) * per_exposed
            jolt = exposure[:, :, None] * (np.eye(size) - step)
            share = weight[moving] * per_exposed[state[moving]]
            np.add.at(jolt, (cluster[moving], state[moving], following[moving]), share)
            np.add.at(jolt, (cluster[moving], state[moving], state[moving]), -share)
            present -= total(leaving)
            yield jolt

    def landmarks(self) -> list["Chain"]:
        """For each state, the chain of only those who were in it at time 0."""
        parts = self.stays.partition_by("landmark", as_dict=True)
        return [
            Chain(parts.get((state,), self.stays.clear()), self.states, self.months, self.half)
            for state in range(self.states)
        ]
