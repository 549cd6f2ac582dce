"""The counts of one scope and dimension: a life table's for each method row and category that has anyone."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import duckdb
import numpy as np
import polars as pl

from fplife.schemas.study import Settings
from fplife.transforms.estimation.monthly_counts import (
    ENTERED,
    NO_METHOD,
    MonthlyCounts,
    count_moves,
    method_numbers,
    outcome_number,
)
from fplife.transforms.intervals.causes import Causes
from fplife.transforms.intervals.dimensions import labels_of

# Tables are estimated in batches of about this many numbers an array, which keeps memory flat.
_BATCH_CELLS = 500_000


class GroupCounts:
    """`intervals` has method, entry_month, exit_month, cause, switched and weight; `category` is an enum
    for each. With a column `n`, each row stands for that many, and has no person. `people` counts those
    behind each table, where one person may have several intervals."""

    def __init__(
        self,
        db: duckdb.DuckDBPyConnection,
        intervals: pl.DataFrame,
        category: pl.Series,
        names: tuple[str, str],
        causes: Causes,
        settings: Settings,
        people: Callable[[], pl.DataFrame] | None = None,
    ) -> None:
        self._people = people
        self.scope, self.dimension = names
        self.causes, self.settings = causes, settings
        self._method_rows = method_numbers(settings.method_rows)
        counted = "n" in intervals
        self._rows = intervals.select(
            "entry_month",
            "exit_month",
            "weight",
            method=pl.col("method").to_physical().cast(pl.UInt8).fill_null(NO_METHOD),
            category=category.to_physical().cast(pl.Int32),
            outcome=outcome_number(pl.col("cause"), pl.col("switched")),
            square=pl.col("weight") if counted else pl.col("weight") ** 2,
            n=pl.col("n") if counted else pl.lit(1, pl.Int8),
        )
        self._person = intervals.get_column("person", default=None)
        self.weighted = not counted and intervals["weight"].min() != intervals["weight"].max()
        moves = count_moves(db, self._rows, self._method_rows)
        tables = moves.select(pl.struct("category", "method_row").rle()).to_series().struct.unnest()
        self._starts = np.concatenate([[0], tables["len"].to_numpy().cumsum()]).astype(np.int64)
        self._tables = tables["value"].struct.unnest()
        self._moves = {name: moves[name].to_numpy() for name in ("month", "move", "weight", "square", "n")}
        self.keys = self._tables.select(
            method=pl.Series(list(settings.method_rows)).gather(self._tables["method_row"]),
            category=labels_of(category).gather(self._tables["category"]),
        ).with_columns(scope=pl.lit(self.scope), dimension=pl.lit(self.dimension))

    def __len__(self) -> int:
        return self.keys.height

    @cached_property
    def longest(self) -> int:
        return int(self._moves["month"].max(initial=1))

    @property
    def sizes(self) -> np.ndarray:
        """Each table's unweighted number of intervals."""
        entering = np.where(self._moves["move"] == ENTERED, np.maximum(self._moves["n"], 0), 0)
        return np.add.reduceat(entering, self._starts[:-1])

    @cached_property
    def people(self) -> np.ndarray:
        """Each table's number of people. One person may have many intervals, of several methods."""
        if self._people is None:
            return self.sizes.round()
        found = self.keys.join(self._people(), on=["method", "category"], how="left", maintain_order="left")
        return found["people_n"].to_numpy()

    def counts(self, tables: Sequence[int] | np.ndarray, months: int | None = None) -> MonthlyCounts:
        """The counts of some tables, for exactly `months` months, or else for as long as any runs."""
        spans = [np.arange(self._starts[table], self._starts[table + 1]) for table in map(int, tables)]
        rows = np.concatenate(spans)
        table = np.repeat(np.arange(len(spans)), [len(span) for span in spans])
        month = self._moves["month"][rows] - 1
        months = months or int(month.max()) + 1
        # One more month holds all later moves, since they still say who was at risk before.
        shape = (len(spans), 2 + 2 * len(self.causes.names), months + 1)
        cell = np.ravel_multi_index(
            (table, self._moves["move"][rows] - ENTERED, np.minimum(month, months)), shape
        )
        weight, square, n = (
            np.bincount(cell, self._moves[name][rows], np.prod(shape)).reshape(shape)
            for name in ("weight", "square", "n")
        )
        return MonthlyCounts.from_moves(weight, square, n, self.settings).up_to(months)

    def batches(
        self, statistics: int = 1, months: int | None = None
    ) -> Iterator[tuple[np.ndarray, MonthlyCounts]]:
        width = max(statistics, 2 * len(self.causes.names)) * (months or self.longest)
        size = max(1, _BATCH_CELLS // width)
        for first in range(0, len(self), size):
            tables = np.arange(first, min(first + size, len(self)))
            yield tables, self.counts(tables, months)

    @cached_property
    def columns(self) -> list[np.ndarray]:
        """Each interval's entry month, exit month, outcome, weight and person."""
        assert self._person is not None
        rows = self._rows.select("entry_month", "exit_month", "outcome", "weight")
        return [column.to_numpy() for column in (*rows, self._person)]

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        key = (self._rows["category"] * (NO_METHOD + 1) + self._rows["method"]).to_numpy()
        order = pl.Series(key).arg_sort().to_numpy()
        return order, key[order]

    def members(self, table: int) -> np.ndarray:
        """The rows of `columns` that one table is made of."""
        order, keys = self._sorted
        category, method_row = self._tables.row(table)
        wanted = (category * (NO_METHOD + 1) + np.array(self._method_rows[method_row])).astype(keys.dtype)
        ranges = zip(np.searchsorted(keys, wanted), np.searchsorted(keys, wanted, side="right"), strict=True)
        return np.concatenate([order[first:after] for first, after in ranges])

    def labelled(self, tables: np.ndarray, **columns: np.ndarray | pl.Series) -> pl.DataFrame:
        """A frame with a row for each entry of `tables`: its keys, and `columns`."""
        return self.keys[tables].hstack(pl.DataFrame(columns))
