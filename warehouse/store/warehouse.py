"""The store's public face."""

import os
from collections.abc import Collection, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from datetime import date
from pathlib import Path

import duckdb
import polars as pl

from fplife.schemas.errors import InputError, suggest
from fplife.schemas.tables import PERSON_LEVEL
from fplife.warehouse.store import ddl
from fplife.warehouse.store.catalogue import Catalogue, reading
from fplife.warehouse.store.connections import Connection, identifier
from fplife.warehouse.store.errors import StoreError, explaining_failures
from fplife.warehouse.store.landing import Landing, landing_lock, remove_landing
from fplife.warehouse.store.layout import Layout
from fplife.warehouse.store.publishing import Draft, Published, publish
from fplife.warehouse.store.records import attach_records
from fplife.warehouse.store.undoing import erase, set_withdrawn
from fplife.warehouse.store.workspace import Workspace, open_workspace, publishing_lock

_QUERIES = (duckdb.StatementType.SELECT, duckdb.StatementType.EXPLAIN)


class Warehouse:
    """A folder of published versions. Reading it never writes to it.

    `patience` is how many seconds to wait for another program that holds the file for writing.
    """

    def __init__(self, root: Path, *, patience: float = 30) -> None:
        self.root = Path(root).absolute()
        self._layout = Layout(self.root)
        self._patience = patience

    @property
    def database_path(self) -> Path:
        return self._layout.database

    @property
    def cache_folder(self) -> Path:
        return self.root / ".cache"

    @property
    def exists(self) -> bool:
        with explaining_failures(self.root):
            return self.database_path.exists()

    def workspace(self) -> AbstractContextManager[Workspace]:
        """A private folder for one run, removed on exit. Entering clears what dead runs left."""
        return open_workspace(self._layout, self._patience)

    @contextmanager
    def landing(self, study: str, work: Workspace) -> Iterator[Landing]:
        with ExitStack() as held:
            with explaining_failures(self.root):
                landing = Landing(self._layout, self._catalogue().folder(study), work.folder, held)
            yield landing

    def withdraw(self, study: str, version: int, *, undo: bool = False) -> None:
        """Take a version out of the current tables, the trends and later comparisons. It stays in history."""
        self.resolve(study, version)
        with self.workspace() as work, explaining_failures(self.root), publishing_lock(self._layout):
            set_withdrawn(self._layout, work, study, version, not undo, self._patience)

    def forget(self, study: str, subjects: Sequence[str]) -> tuple[set[str], int]:
        """Erase these people from every person-level file. Gives those found, and the number of files changed."""
        self.resolve(study, max(self._catalogue().numbers(study), default=None))
        with self._without_landing(study) as (work, _):
            catalogue = self._catalogue()
            paths = (
                self._layout.records(catalogue.folder(study), version) for version in catalogue.numbers(study)
            )
            found = [erase(path, work, subjects) for path in paths if path.exists()]
        return set[str]().union(*found), sum(map(bool, found))

    @contextmanager
    def _without_landing(self, study: str) -> Iterator[tuple[Workspace, int]]:
        """Removes it, and gives its size. A run in progress is waited for, since it holds the same records."""
        folder = self._catalogue().folder(study)
        with (
            self.workspace() as work,
            explaining_failures(self.root),
            landing_lock(self._layout, folder, self._patience),
            publishing_lock(self._layout),
        ):
            yield work, remove_landing(self._layout.landing(folder))

    def publish(self, work: Workspace, draft: Draft) -> Published:
        """Add the draft as a whole new version, unless its fingerprint is already current for its as_of."""
        return publish(self._layout, work, draft, self._patience)

    def find(self, study: str, as_of: date | None, fingerprint: str) -> int | None:
        """The latest version at this as_of, if it has this fingerprint."""
        return self._catalogue().find(study, as_of, fingerprint)

    def previous(self, study: str, as_of: date | None, version: int | None = None) -> int | None:
        """What a new run, or `version`, is compared with: the latest as_of up to its own, then the highest number."""
        return self._catalogue().previous(study, as_of, version)

    def versions(self, study: str | None = None) -> pl.DataFrame:
        """Every version, or one study's, in order, with the flag `current`. Empty if there are none."""
        versions = self._catalogue().versions
        return versions if study is None else versions.filter(study=study)

    def resolve(self, study: str | None = None, version: int | None = None) -> tuple[str, int]:
        """Check a study and version, which default to the only study and its current version."""
        return self._resolve(self._catalogue(), study, version)

    def read(self, study: str, version: int, only: Collection[str] | None = None) -> dict[str, pl.DataFrame]:
        """One version's aggregates and its row of `versions`, without the columns study and version."""
        with self._reading() as connection:
            self._resolve(Catalogue.read(connection), study, version)
            return {
                name: connection.sql(
                    f"select {ddl.column_list(table)} from history.{identifier(name)} "
                    "where study = ? and version = ?",
                    params=[study, version],
                ).pl()
                for name, table in ddl.versioned_tables().items()
                if only is None or name in only or name == "versions"
            }

    def trends(self, study: str) -> pl.DataFrame:
        """One study's rows of the view `trends`."""
        if not self.exists:
            return ddl.TRENDS.empty()
        with self._reading() as connection:
            query = f"select {ddl.column_list(ddl.TRENDS)} from ({ddl.TRENDS_QUERY}) where study = ? order by as_of"
            return connection.sql(query, params=[study]).pl()

    def prune(self, study: str | None, keep: int) -> list[tuple[str, int, int]]:
        """Remove the person-level files of all but each study's newest periods, and with none kept its landing too.
        Gives the study, version and size in bytes of each file removed. The landing's version is 0."""
        if study is not None or not self.exists:
            self.resolve(study, max(self._catalogue().numbers(study or ""), default=None))
        removed = []
        for name in [] if keep else [study] if study else list(self._catalogue().folders):
            with self._without_landing(name) as (_, size):
                removed += [(name, 0, size)] * bool(size)
        with explaining_failures(self.root), publishing_lock(self._layout):
            catalogue = self._catalogue()
            versions = catalogue.versions if study is None else catalogue.versions.filter(study=study)
            newest_first = versions.sort(
                "study",
                "withdrawn",
                pl.col("version") < pl.max("version").over("study", "as_of", "withdrawn"),
                -pl.col("as_of").cast(pl.Int32),
                -pl.col("version"),
                nulls_last=True,
            )
            for name, version in (
                newest_first.filter(pl.int_range(pl.len()).over("study") >= keep)
                .select("study", "version")
                .rows()
            ):
                path = self._layout.records(catalogue.folder(name), version)
                if path.exists():
                    removed.append((name, version, path.stat().st_size))
                    path.unlink()
        return removed

    def records_path(self, study: str, version: int) -> Path:
        return self._layout.records(self._catalogue().folder(study), version)

    def report_path(self, study: str, version: int) -> Path:
        return self._layout.report(self._catalogue().folder(study), version)

    def sql(self, query: str) -> pl.DataFrame:
        """Answer one query. Person-level tables cover the current versions whose records can be read."""
        with self._reading() as connection:
            catalogue = Catalogue.read(connection)
            paths = [self._layout.records(catalogue.folder(s), v) for s, v in catalogue.current().items()]
            wanted = any(name in query.lower() for name in PERSON_LEVEL)  # Otherwise leave them closed.
            attach_records(connection, [path for path in paths if wanted and os.access(path, os.R_OK)])
            connection.execute("set python_enable_replacements = false")  # Our variables are not tables.
            try:
                statements = connection.extract_statements(query)
                if len(statements) != 1 or statements[0].type not in _QUERIES:
                    raise InputError("The warehouse is read-only here. Give exactly one SELECT query.")
                return connection.sql(query).pl()
            except (duckdb.Error, pl.exceptions.PolarsError) as error:
                raise InputError(f"The query failed. {error}") from None

    def _catalogue(self) -> Catalogue:
        with explaining_failures(self.root):
            return Catalogue.load(self._layout, self._patience)

    def _reading(self) -> AbstractContextManager[Connection]:
        if not self.exists:
            raise self._nothing_published()
        return reading(self._layout, self._patience)

    def _resolve(self, catalogue: Catalogue, study: str | None, version: int | None) -> tuple[str, int]:
        current = dict.fromkeys(catalogue.versions["study"], 0) | catalogue.current()
        if not current:
            raise self._nothing_published()
        if study is None:
            if len(current) > 1:
                raise InputError(f"{self.root} holds several studies. Name one of: {', '.join(current)}.")
            [study] = current
        if study not in current:
            raise InputError(f'{self.root} has no study "{study}". {suggest(study, current)}')
        numbers = catalogue.numbers(study)
        if version is not None and version not in numbers:
            raise InputError(f'Study "{study}" has no version {version}. Choose from 1 to {max(numbers)}.')
        if not (version or current[study]):
            raise InputError(
                f'Every version of "{study}" is withdrawn. Name one, or use `fplife withdraw --undo`.'
            )
        return study, version or current[study]

    def _nothing_published(self) -> StoreError:
        return StoreError(
            f"Nothing has been published in {self.root}. "
            "Start with `fplife run INPUT`, or name another folder with --warehouse."
        )
