"""Clusters within strata, and the variance of a total over them."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from fplife.schemas.errors import InputError

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def sums_matrix(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> "csr_array":
    from scipy.sparse import csr_array  # Late: unweighted studies never need it.

    return csr_array((values, (rows, columns)), shape=shape)


def renumber(values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `values` (all below `size`) in order, and each value's position among them."""
    if size > 8 * len(values):
        return np.unique(values, return_inverse=True)
    present = np.zeros(size, dtype=bool)
    present[values] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[values]


def _numbered(people: pl.DataFrame, columns: list[str]) -> np.ndarray:
    """A number from 0 for each combination of `columns`, that does not depend on the order of rows."""
    if not columns:
        return np.zeros(people.height, dtype=np.int64)
    runs = people.select(pl.struct(columns).rle()).to_series().struct.unnest()  # Files come sorted, mostly.
    ranks = (
        runs["value"].struct.unnest().select(pl.struct(pl.all().cast(pl.String)).rank("dense")).to_series()
    )
    return np.repeat(ranks.to_numpy().astype(np.int64) - 1, runs["len"].to_numpy())


def _shared(some: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where two ascending lists hold the same value."""
    position = np.searchsorted(others, some).clip(max=len(others) - 1)
    found = np.flatnonzero(others[position] == some)
    return found, position[found]


@dataclass(frozen=True)
class Scores:
    """Some clusters' scores, and their totals in each of `strata`. The last two fields are the design's."""

    clusters: np.ndarray
    values: np.ndarray
    strata: np.ndarray
    totals: np.ndarray
    scale: np.ndarray
    centring: np.ndarray

    @cached_property
    def variance(self) -> np.ndarray:
        spread = self.scale[self.clusters] @ self.values**2
        variance = spread - self.centring[self.strata] @ self.totals**2
        return np.where(variance > 1e-12 * spread, variance, 0.0)

    def covariance(self, other: "Scores") -> np.ndarray:
        """Of each column's total with the other's. It takes only as long as these scores are many."""
        own, theirs = _shared(self.clusters, other.clusters)
        product = self.scale[self.clusters[own]] @ (self.values[own] * other.values[theirs])
        own, theirs = _shared(self.strata, other.strata)
        return product - self.centring[self.strata[own]] @ (self.totals[own] * other.totals[theirs])


@dataclass(frozen=True)
class SampleDesign:
    """It is built from everyone sampled, so a subgroup keeps all clusters."""

    cluster_of_person: np.ndarray
    stratum_of_cluster: np.ndarray

    @classmethod
    def of(cls, people: pl.DataFrame) -> "SampleDesign":
        strata = [column for column in ("survey", "stratum") if column in people]
        stratum = _numbered(people, strata)
        cluster = np.arange(people.height)
        if "cluster" in people:
            # Someone from a pooled file without clusters is a cluster of her own.
            alone = people["cluster"].is_null().to_numpy()
            cluster = _numbered(people, [*strata, "cluster"])
            cluster[alone] = people.height + np.arange(alone.sum())
            cluster = renumber(cluster, 2 * people.height)[1]
        stratum_of_cluster = np.zeros(cluster.max(initial=-1) + 1, dtype=np.int64)
        stratum_of_cluster[cluster] = stratum
        return cls(cluster, stratum_of_cluster)

    @classmethod
    def of_people(cls, people: int) -> "SampleDesign":
        """Each person is a cluster, and all are in one stratum."""
        return cls(np.arange(people), np.zeros(people, dtype=np.int64))

    @property
    def clusters(self) -> int:
        return len(self.stratum_of_cluster)

    @cached_property
    def stratum_sizes(self) -> np.ndarray:
        return np.bincount(self.stratum_of_cluster)

    def covariance(self, clusters: np.ndarray, scores: np.ndarray, *, full: bool = False) -> np.ndarray:
        """The variance of each column's total, or with `full` their covariance matrix. `scores` has a row for
        each of the distinct `clusters`, is zero for the rest, and adds up to zero: so a lone cluster, left
        as it is, is centred on the grand mean."""
        if full:
            strata, totals = self._by_stratum(clusters, scores)
            scale, centring = self._factors
            return (scores.T * scale[clusters]) @ scores - (totals.T * centring[strata]) @ totals
        return self.scored(clusters, scores).variance

    def scored(self, clusters: np.ndarray, scores: np.ndarray) -> "Scores":
        """`clusters` must be in ascending order."""
        return Scores(clusters, scores, *self._by_stratum(clusters, scores), *self._factors)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """For each cluster, n/(n-1) of its stratum; and for each stratum, what centres it."""
        size = self.stratum_sizes
        scale = size / np.maximum(size - 1, 1)
        return scale[self.stratum_of_cluster], np.where(size > 1, 1 / np.maximum(size - 1, 1), 0.0)

    def _by_stratum(self, clusters: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from scipy.sparse import csc_array

        strata, position = renumber(self.stratum_of_cluster[clusters], len(self.stratum_sizes))
        members = csc_array(
            (np.ones(len(clusters)), position, np.arange(len(clusters) + 1)), (len(strata), len(clusters))
        )
        return strata, members @ scores

    def require_pairs(self) -> None:
        unpaired = int((self.stratum_sizes != 2).sum())
        if unpaired:
            raise InputError(
                f'variance = "brr" needs exactly two clusters in every stratum, and {unpaired:,} of '
                f'{len(self.stratum_sizes):,} strata have another number. Use variance = "design".'
            )

    @cached_property
    def half_samples(self) -> np.ndarray:
        """Balanced half-samples by clusters: 2 for a cluster in the half, and 0 for its partner."""
        from scipy.linalg import hadamard

        strata = len(self.stratum_sizes)
        # The first column is all ones, and would put one cluster in every half.
        signs = hadamard(1 << strata.bit_length(), dtype=np.int8)[:, 1 : strata + 1]
        side = np.empty(self.clusters, dtype=np.int8)
        side[np.argsort(self.stratum_of_cluster, kind="stable")] = np.tile([1, -1], strata)
        return 1 + signs[:, self.stratum_of_cluster] * side

    def degrees_of_freedom(self, *clusters: np.ndarray) -> int:
        """Clusters less strata, of those that have a say. Lone clusters are compared with each other."""
        used = renumber(np.concatenate(clusters), self.clusters)[0]
        strata = renumber(self.stratum_of_cluster[used], len(self.stratum_sizes))[0]
        return max(len(used) - int((self.stratum_sizes[strata] > 1).sum()), len(used) // 2, 1)
