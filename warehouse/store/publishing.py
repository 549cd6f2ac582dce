"""Publishing a version: lock, copy the file, append, sync, rename. The rename is the only commit."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path

import polars as pl

from fplife.schemas.tables import VERSIONS
from fplife.warehouse.store import ddl, files, migrations, records
from fplife.warehouse.store.catalogue import Catalogue
from fplife.warehouse.store.connections import Connection, connect
from fplife.warehouse.store.errors import explaining_failures
from fplife.warehouse.store.layout import Layout
from fplife.warehouse.store.working_copy import working_copy
from fplife.warehouse.store.workspace import Workspace, claim_version, publishing_lock, remove_version_files


@dataclass(frozen=True)
class Draft:
    """A run's results. Frames follow `schemas.tables`, without study and version; a missing one is empty."""

    study: str
    as_of: date | None
    fingerprint: str
    settings: str  # JSON
    fplife_version: str
    flow_run_id: str | None
    aggregates: Mapping[str, pl.DataFrame]
    # These come in parts, so that only one need be in memory.
    person_level: Mapping[str, Sequence[pl.LazyFrame]]
    records: Sequence[pl.LazyFrame] = ()  # The typed input rows.
    report: Callable[[int], str] | None = None  # From the version's number to HTML.
    doubts: Sequence[str] = ()

    def tables(self, created_at: datetime | None = None) -> dict[str, pl.DataFrame]:
        """The aggregates, with the row of `versions`."""
        row = {name: getattr(self, name, None) for name in VERSIONS.columns} | {"created_at": created_at}
        return {**self.aggregates, "versions": pl.DataFrame([row], schema=VERSIONS.schema)}


@dataclass(frozen=True)
class Published:
    study: str
    version: int
    new: bool
    report_path: Path | None


def publish(layout: Layout, work: Workspace, draft: Draft, patience: float) -> Published:
    with explaining_failures(layout.root), ExitStack() as held:
        with work.connect() as connection:
            records.write_tables(connection, draft.person_level, draft.records)
        held.enter_context(publishing_lock(layout))
        copy = held.enter_context(working_copy(layout.database, work.folder, patience))
        with connect(copy.path, work.folder / "spill") as connection:
            migrations.upgrade(connection, layout.database)
            catalogue = Catalogue.read(connection)
            folder = catalogue.folder(draft.study)
            version = catalogue.find(draft.study, draft.as_of, draft.fingerprint)
            new = version is None
            if version is None:
                version = max(catalogue.numbers(draft.study), default=0) + 1
                _append_version(connection, draft, version, catalogue)
        if new:
            try:
                _place_version_files(layout, work, draft, folder, version)
                copy.replace_original(patience)
            except BaseException:
                if copy.path.exists():  # Otherwise the interruption came after the commit.
                    remove_version_files(layout, folder, version)
                raise
        report = layout.report(folder, version)
        return Published(draft.study, version, new, report if report.exists() else None)


def _append_version(connection: Connection, draft: Draft, version: int, catalogue: Catalogue) -> None:
    connection.begin()
    for name, frame in draft.tables(datetime.now(UTC).replace(tzinfo=None)).items():
        rows = ddl.versioned_tables()[name].conform(frame)
        keyed = rows.with_columns(study=pl.lit(draft.study), version=pl.lit(version))
        ddl.append(connection, "history", name, keyed)
    if draft.study not in catalogue.folders:
        study = pl.DataFrame({"study": [draft.study], "folder": [catalogue.folder(draft.study)]})
        ddl.append(connection, "history", "studies", study)
    connection.commit()
    connection.execute("checkpoint")  # Closing would do this too, but would hide a failure.


def _place_version_files(layout: Layout, work: Workspace, draft: Draft, folder: str, version: int) -> None:
    """These go first, so that a published version never lacks them."""
    with work.connect() as connection:
        records.write_label(connection, draft.study, version)
    claim_version(work, folder, version)
    remove_version_files(layout, folder, version)  # A run that died may have claimed the same number.
    if draft.report:
        page = work.folder / "report.html"
        page.write_text(draft.report(version), encoding="utf-8")
        files.move_into_place(page, layout.report(folder, version))
    work.records_path.chmod(files.OWNER_ONLY_FILE)
    files.move_into_place(work.records_path, layout.records(folder, version), files.OWNER_ONLY_FOLDER)
    files.sync_folder(layout.root)
