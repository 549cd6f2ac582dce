"""A run's own folder inside the warehouse, and the clearing of what dead runs left."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from fplife.warehouse.store import files
from fplife.warehouse.store.catalogue import Catalogue
from fplife.warehouse.store.connections import Connection, connect
from fplife.warehouse.store.errors import StoreError, explaining_failures, explaining_full_disk
from fplife.warehouse.store.layout import Layout

_LONGEST_QUEUE_SECONDS = 600


@dataclass(frozen=True)
class Workspace:
    folder: Path

    @property
    def records_path(self) -> Path:
        return self.folder / "run.duckdb"

    @property
    def claim_path(self) -> Path:
        """Names the version whose files this run is moving into place, in case it dies before publishing."""
        return self.folder / "claim.json"

    def connect(self) -> Connection:
        """Connect to this run's records file. Close the connection before publishing."""
        return connect(self.records_path, self.folder / "spill")


@contextmanager
def open_workspace(layout: Layout, patience: float) -> Iterator[Workspace]:
    new_folders = [folder for folder in (layout.root, *layout.root.parents) if not os.path.lexists(folder)]
    work = Workspace(layout.workspaces / f"run-{uuid.uuid4().hex}")
    sign_of_life = _sign_of_life(work)
    try:
        with explaining_failures(layout.root):
            _acquire_new(sign_of_life)
            work.folder.mkdir(mode=files.OWNER_ONLY_FOLDER)
            _clear_dead_runs(layout, patience)
        with explaining_full_disk(layout.root):
            yield work
    finally:
        _remove(work, sign_of_life)
        files.remove_if_empty([layout.workspaces])
        if not os.path.lexists(layout.workspaces) and not os.path.lexists(layout.database):
            files.remove_file(layout.publishing_lock)
            files.remove_if_empty(new_folders)


@contextmanager
def publishing_lock(layout: Layout) -> Iterator[None]:
    try:
        held = FileLock(layout.publishing_lock).acquire(timeout=_LONGEST_QUEUE_SECONDS)
    except Timeout:
        raise StoreError(
            f"{layout.root}: another run has been publishing for {_LONGEST_QUEUE_SECONDS // 60} minutes. "
            "Let it finish, or stop it, and run again."
        ) from None
    with held:
        yield


def claim_version(work: Workspace, folder: str, version: int) -> None:
    work.claim_path.write_text(json.dumps([folder, version]))


def remove_version_files(layout: Layout, folder: str, version: int) -> None:
    for path in (layout.records(folder, version), layout.report(folder, version)):
        files.remove_file(path)
        files.remove_if_empty(path.parents[:2])


def _sign_of_life(work: Workspace) -> BaseFileLock:
    """The system frees this lock when its process dies, however it dies; a process id could be reused."""
    return FileLock(work.folder.with_suffix(".lock"), thread_local=False)


def _acquire_new(lock: BaseFileLock) -> None:
    path = Path(lock.lock_file)
    for _ in range(10):
        # Other runs tidy meanwhile: they may remove the empty folder, or the file before it is locked.
        with suppress(FileNotFoundError):
            path.parent.mkdir(parents=True, exist_ok=True)
            lock.acquire()
            if path.exists():
                return
            lock.release()
    raise FileNotFoundError(f"{path.parent} cannot be created")


def _clear_dead_runs(layout: Layout, patience: float) -> None:
    for name in {entry.stem for entry in layout.workspaces.glob("run-*")}:
        work = Workspace(layout.workspaces / name)
        sign_of_life = _sign_of_life(work)
        # A live run's lock times out, and another user's folder is refused: both are left alone.
        with suppress(OSError), sign_of_life.acquire(blocking=False):
            _withdraw_claim(layout, work, patience)
            _remove(work, sign_of_life)


def _withdraw_claim(layout: Layout, work: Workspace, patience: float) -> None:
    try:
        folder, version = json.loads(work.claim_path.read_text())
    except (FileNotFoundError, ValueError):  # It died before it moved anything.
        return
    with publishing_lock(layout):
        catalogue = Catalogue.load(layout, patience)
        owners = [name for name, taken in catalogue.folders.items() if taken.lower() == folder.lower()]
        if not any(version in catalogue.numbers(owner) for owner in owners):
            remove_version_files(layout, folder, version)


def _remove(work: Workspace, sign_of_life: BaseFileLock) -> None:
    shutil.rmtree(work.folder, ignore_errors=True)
    files.remove_file(Path(sign_of_life.lock_file))
    sign_of_life.release()
    files.remove_file(Path(sign_of_life.lock_file))  # Windows removes a file only once it is closed.
