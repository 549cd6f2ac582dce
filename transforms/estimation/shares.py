"""Weighted shares of a group, with their errors."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from fplife.transforms.estimation.limits import log_log_limits
from fplife.transforms.estimation.monthly_counts import divide
from fplife.transforms.estimation.sample_design import SampleDesign, renumber

# Some of the units, and their weight by figure.
Part = tuple[np.ndarray | slice, np.ndarray]


class Units:
    """The clusters that some people are in. Without a design, everyone is pooled in one."""

    def __init__(self, person: np.ndarray, design: SampleDesign | None) -> None:
        self.clusters, self.of_row = np.zeros(1, dtype=int), np.zeros(len(person), dtype=np.int64)
        if design is not None:
            self.clusters, self.of_row = renumber(design.cluster_of_person[person], design.clusters)
        self.design = design if len(self.clusters) > 1 else None

    def __len__(self) -> int:
        return len(self.clusters)


def shares(parts: Iterable[Part], whole: np.ndarray, squares: np.ndarray, units: Units) -> pl.DataFrame:
    """`whole` is weight by unit and figure, and `squares` each figure's sum of squared weights.
    Gives a row for each part and figure."""
    total = whole.sum(axis=0)
    effective_n = divide(total**2, squares)
    everyone = units.design.scored(units.clusters, whole) if units.design else None
    estimates, variances = [], []
    for rows, part in parts:
        share = np.clip(divide(part.sum(axis=0), total, np.nan), 0, 1)
        estimates.append(share)
        if units.design is None or everyone is None:
            variances.append(divide(share * (1 - share), effective_n))
        else:
            # The variance of part - share x whole, without visiting the units that the part is not in.
            own = units.design.scored(units.clusters[rows], part)
            apart = own.variance + share**2 * everyone.variance
            variance = apart - 2 * share * own.covariance(everyone)
            variances.append(divide(np.where(variance > 1e-12 * apart, variance, 0.0), total**2))
    estimate, se = np.array(estimates), np.sqrt(variances)
    low, high = log_log_limits(estimate, se, effective_n)
    return pl.DataFrame(
        {"estimate": estimate.ravel(), "se": se.ravel(), "ci_low": low.ravel(), "ci_high": high.ravel()}
    )


def amounts(rows: pl.DataFrame) -> tuple[np.ndarray, ...]:
    """Of gathered rows: the weight, its square, the number, and the person that each stands for."""
    weight = rows["weight"].to_numpy()
    if "n" in rows:
        return weight, weight, weight, np.zeros(rows.height, int)
    return weight, weight**2, np.ones(rows.height), rows["person"].to_numpy()
