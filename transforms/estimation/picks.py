"""Which of a table's figures are wanted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from fplife.transforms.estimation.curves import Curves, Statistic


@dataclass(frozen=True)
class Picks:
    """Some figures of a table: for each, `which` of `statistics`, and the `month` counted from 0."""

    statistics: list[Statistic]
    which: np.ndarray
    month: np.ndarray

    @classmethod
    def of(cls, figures: Sequence[tuple[Statistic, int]]) -> "Picks":
        position = {each: n for n, each in enumerate(dict.fromkeys(each for each, _ in figures))}
        which = np.array([position[each] for each, _ in figures])
        return cls(list(position), which, np.array([month - 1 for _, month in figures]))

    def __len__(self) -> int:
        return len(self.which)

    @property
    def months(self) -> int:
        return int(self.month.max()) + 1

    @cached_property
    def labels(self) -> pl.DataFrame:
        names = pl.DataFrame([each[:2] for each in self.statistics], ["measure", "cause"], orient="row")
        return names[self.which].with_columns(month=pl.Series(self.month + 1))

    @cached_property
    def continuing(self) -> np.ndarray:
        """Marks the figures that are the complement of a share ended."""
        return (self.labels["measure"] == "continuation").to_numpy()

    def take(self, curves: np.ndarray) -> np.ndarray:
        return curves[:, self.which, self.month]

    def values(self, curves: Curves) -> np.ndarray:
        ended = self.take(curves.value)
        return np.where(self.continuing, 1 - ended, ended)
