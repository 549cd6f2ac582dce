"""Where a stage's values wait for the next stage: in memory while there is room, and then in files."""

import math
import pickle
import shutil
import tempfile
import threading
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import polars as pl

T = TypeVar("T")
_FEWEST_TO_ADD = 500_000
# A slice of a file is read in whole batches.
_BATCH_ROWS = 8192
_ONE_FOLDER = threading.Lock()


@dataclass(frozen=True)
class Kept(Generic[T]):
    """A value, or the file that has it."""

    held: T | Path

    def get(self) -> T:
        if not isinstance(self.held, Path):
            return self.held
        with self.held.open("rb") as file:
            return pickle.load(file)


@dataclass(frozen=True)
class Lots:
    """One table in parts that have the same columns. Only one part need be in memory at a time."""

    parts: list[pl.LazyFrame]
    height: int
    schema: pl.Schema

    def __contains__(self, column: str) -> bool:
        return column in self.schema

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return (part.collect(engine="in-memory") for part in self.parts)

    def used_up(self) -> Iterator[pl.DataFrame]:
        """Each part is let go as it is given, so that what is made of them can take their place."""
        while self.parts:
            yield self.parts.pop(0).collect(engine="in-memory")

    def each(self, reduce: Callable[[pl.LazyFrame], pl.LazyFrame]) -> pl.DataFrame:
        """What is left of each part, stacked."""
        return pl.concat(reduce(part).collect(engine="in-memory") for part in self.parts)

    def counted(self, *keys: str | pl.Expr) -> pl.DataFrame:
        """The number of rows, `len`, for each value of `keys`."""
        counts = (part.group_by(*keys).agg(pl.len().cast(pl.Int64)).collect() for part in self.parts)
        return added_up(counts, ["len"])

    def filter(self, condition: pl.Expr) -> "Lots":
        height = self.each(lambda part: part.select(condition.sum())).to_series().sum()
        return Lots([part.filter(condition) for part in self.parts], int(height), self.schema)

    def whole(self) -> pl.DataFrame:
        return pl.concat(self, rechunk=True)


class Shelf:
    """The first `room` bytes stay in memory. With no `folder`, the rest go to a temporary one, made when needed."""

    def __init__(self, room: float = math.inf, folder: Path | None = None) -> None:
        self._room, self._left, self._folder = room, room, folder

    def renew(self) -> None:
        """Allow as many bytes again."""
        self._left = self._room

    def _file(self, stage: str, size: float) -> Path | None:
        self._left -= size
        if self._left >= 0:
            return None
        with _ONE_FOLDER:
            if self._folder is None:
                self._folder = Path(tempfile.mkdtemp(prefix="fplife-"))
                weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        for folder in (self._folder, self._folder / stage):
            folder.mkdir(mode=0o700, exist_ok=True)
        path = self._folder / stage / uuid.uuid4().hex
        path.touch(mode=0o600)
        return path

    def frame(self, stage: str, frame: pl.DataFrame) -> pl.LazyFrame:
        if (path := self._file(stage, frame.estimated_size())) is None:
            return frame.lazy()
        frame.write_ipc(path, compression="lz4", record_batch_size=_BATCH_ROWS)
        return pl.scan_ipc(path, glob=False)

    def lots(self, stage: str, frames: Iterable[pl.DataFrame]) -> Lots:
        """An identifier may be a number in one frame and text in another, and a column may be lacking."""
        parts, height = [], 0
        for frame in frames:
            parts.append((self.frame(stage, frame), frame.clear()))
            height += frame.height
            del frame  # The next is about to be made.
        schema = stacked([pl.DataFrame(), *(empty for _, empty in parts)]).schema
        return Lots([_fitted(part, empty.schema, schema) for part, empty in parts], height, schema)

    def value(self, stage: str, value: T, frames: Iterable[pl.DataFrame]) -> Kept[T]:
        """`frames` are the large things in it."""
        if (path := self._file(stage, sum(frame.estimated_size() for frame in frames))) is None:
            return Kept(value)
        with path.open("wb") as file:
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
        return Kept(path)

    def clear(self, stage: str = "") -> None:
        """Remove one stage's files, or all."""
        if self._folder is not None:
            shutil.rmtree(self._folder / stage, ignore_errors=True)


def added_up(parts: Iterable[pl.DataFrame], sums: list[str]) -> pl.DataFrame:
    """One row for the rows that agree in all but `sums`. It adds as it goes, so that few parts are held."""
    held: list[pl.DataFrame] = []

    def added() -> pl.DataFrame:
        rows = pl.concat(held, how="vertical_relaxed")
        return rows.lazy().group_by(pl.exclude(sums)).agg(pl.sum(*sums)).collect().select(rows.columns)

    for part in parts:
        held.append(part)
        if sum(map(len, held[1:])) > max(len(held[0]), _FEWEST_TO_ADD):
            held = [added()]
    return added() if len(held) > 1 else held[0] if held else pl.DataFrame()


def stacked(frames: list[pl.DataFrame]) -> pl.DataFrame:
    """A column that is of several kinds, and not all numbers, becomes text."""
    kinds: dict[str, set[pl.DataType]] = {}
    for frame in frames:
        for name, kind in frame.schema.items():
            kinds.setdefault(name, set()).add(kind)
    mixed = {name for name, seen in kinds.items() if len(seen) > 1 and not all(k.is_numeric() for k in seen)}
    aligned = [
        frame.with_columns(pl.col(name).cast(pl.String) for name in mixed & set(frame.columns))
        for frame in frames
    ]
    return pl.concat(aligned, how="diagonal_relaxed", rechunk=True)


def _fitted(part: pl.LazyFrame, own: pl.Schema, schema: pl.Schema) -> pl.LazyFrame:
    if own == schema:
        return part
    lacking = (pl.lit(None, kind).alias(name) for name, kind in schema.items() if name not in own)
    return part.with_columns(lacking).select(pl.col(name).cast(kind) for name, kind in schema.items())
