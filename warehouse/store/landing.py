"""What was read from each of a study's sources, so that a run reads only what is new. It is only a cache."""

import glob
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import duckdb
import polars as pl
from filelock import FileLock, Timeout

from fplife.schemas.errors import InputError, ReadError
from fplife.warehouse.store import files
from fplife.warehouse.store.connections import (
    CATALOG,
    QUICK_WRITING,
    attach,
    connect,
    identifier,
    write_ahead_log,
)
from fplife.warehouse.store.errors import StoreError, explaining_failures
from fplife.warehouse.store.layout import Layout

_WAIT_SECONDS = 2


def remove_landing(path: Path) -> int:
    """Gives the bytes freed."""
    sizes = [each.stat().st_size for each in (path, write_ahead_log(path)) if each.exists()]
    for each in (write_ahead_log(path), path):
        each.unlink(missing_ok=True)
    return sum(sizes)


class _Waiting(NamedTuple):
    path: Path
    # DuckDB ignores case in names and has no categories, so each column's name and labels are noted beside it.
    columns: list[tuple[str, list[str] | None]]


def _coded(cells: pl.Series) -> tuple[pl.Series, list[str] | None]:
    """Categories as positions among their labels, which DuckDB stores several times faster than text."""
    if cells.dtype != pl.Categorical:
        return cells, None
    labels = cells.unique().drop_nulls()
    positions = pl.int_range(len(labels), dtype=pl.UInt32, eager=True)
    size = int(labels.to_physical().to_numpy().max(initial=0)) + 1
    table = pl.zeros(size, pl.UInt32, eager=True).scatter(labels.to_physical(), positions)
    return table.gather(cells.to_physical()).alias(cells.name), labels.to_list()


class Landing:
    """A source is landed under a key, as frames and what is known about them. What is new waits in the run's
    own folder until `commit`, so that a run that fails changes nothing."""

    def __init__(self, layout: Layout, folder: str, scratch: Path, held: ExitStack) -> None:
        self._layout, self._path, self._scratch = layout, layout.landing(folder), scratch / "landing"
        self._landed: dict[str, tuple[str, str]] = {}
        self._new: dict[str, tuple[Any, list[_Waiting]]] = {}
        self._wanted: set[str] = set()
        self._locked = False
        with suppress(StoreError):  # Another run of the study has it, so this one reads its sources.
            held.enter_context(landing_lock(layout, folder, _WAIT_SECONDS))
            self._locked = True
        self._db = held.enter_context(connect(None, scratch / "spill"))
        if self._locked and self._path.exists():
            try:
                attach(self._db, self._path, 0)
                self._landed = {
                    key: (about, kinds) for key, about, kinds in self._db.execute("from sources").fetchall()
                }
            except InputError:  # Another program has it open.
                self._locked = False
            except duckdb.Error:
                self._discard()

    def begin(self) -> None:
        """Forget what an attempt that failed had added or asked for."""
        self._new.clear()
        self._wanted.clear()

    def about(self, key: str) -> Any:
        """None if it has not been landed. Whatever is not asked for is dropped at `commit`."""
        self._wanted.add(key)
        return json.loads(self._landed[key][0]) if key in self._landed else None

    def frames(self, key: str) -> Iterator[pl.DataFrame]:
        for number, kinds in enumerate(json.loads(self._landed[key][1])):
            try:
                frame = self._db.sql(f"from {_table(key, number)}").pl()
            except duckdb.Error:
                self._discard()
                raise ReadError(f"{self._path} was damaged, and has been removed. Run again.") from None
            frame.columns = [name for name, _ in kinds]
            yield frame.with_columns(
                pl.Series(name, labels, pl.Categorical).gather(frame[name])
                for name, labels in kinds
                if labels is not None
            )

    def add(self, key: str, frame: pl.DataFrame) -> None:
        _, waiting = self._new.setdefault(key, (None, []))
        self._scratch.mkdir(exist_ok=True)
        path, columns = self._scratch / f"{key}-{len(waiting)}.parquet", list(map(_coded, frame))
        pl.DataFrame([cells for cells, _ in columns]).write_parquet(path, compression="lz4", statistics=False)
        waiting.append(_Waiting(path, [(cells.name, labels) for cells, labels in columns]))

    def finish(self, key: str, about: Any) -> None:
        """A source that is never finished is not landed."""
        self._wanted.add(key)
        self._new[key] = about, self._new.get(key, (None, []))[1]

    def commit(self) -> None:
        new = {key: each for key, each in self._new.items() if each[0] is not None}
        gone = [key for key in self._landed if key not in self._wanted or key in new]
        if not self._locked or not (new or gone):
            return
        with explaining_failures(self._layout.root):
            self._detach()
            if len(gone) == len(self._landed):  # A new file keeps no trace of what has gone.
                remove_landing(self._path)
                gone = []
            for folder in (self._path.parent.parent, self._path.parent):
                folder.mkdir(mode=files.OWNER_ONLY_FOLDER, exist_ok=True)
            attach(self._db, self._path, 0, read_only=False)
            self._path.chmod(files.OWNER_ONLY_FILE)
            self._db.execute(QUICK_WRITING)
            self._db.begin()
            self._db.execute(
                "create table if not exists sources (key varchar, about varchar, columns varchar)"
            )
            for key in gone:
                self._db.execute("delete from sources where key = ?", [key])
                for number in range(len(json.loads(self._landed[key][1]))):
                    self._db.execute(f"drop table {_table(key, number)}")
            for key, (about, waiting) in new.items():
                self._land(key, about, waiting)
            self._db.commit()
            self._db.execute("checkpoint")
            self._detach()
        self._locked = False  # It is committed once.

    def _land(self, key: str, about: Any, waiting: list[_Waiting]) -> None:
        columns = [each.columns for each in waiting]
        for number, (path, _) in enumerate(waiting):
            self._db.execute(
                f"create table {_table(key, number)} as from read_parquet(?, hive_partitioning = false)",
                [glob.escape(str(path))],
            )
            path.unlink()
        self._db.execute(
            "insert into sources values (?, ?, ?)", [key, json.dumps(about), json.dumps(columns)]
        )

    def _discard(self) -> None:
        self._detach()
        self._landed = {}
        remove_landing(self._path)

    def _detach(self) -> None:
        self._db.execute(f"use memory; detach database if exists {CATALOG}")


@contextmanager
def landing_lock(layout: Layout, folder: str, seconds: float) -> Iterator[None]:
    """Take it inside a workspace, whose folder it lies beside."""
    path = layout.workspaces / f"landing-{folder}.lock"
    try:
        held = FileLock(path, thread_local=False).acquire(timeout=seconds)
    except Timeout:
        raise StoreError(
            f"{layout.root}: a run of this study is in progress. Let it finish, and try again."
        ) from None
    with held:
        try:
            yield
        finally:
            files.remove_file(path)  # DuckDB's own lock covers whoever was waiting on this file.


def _table(key: str, number: int) -> str:
    return identifier(f"{key}-{number}")
