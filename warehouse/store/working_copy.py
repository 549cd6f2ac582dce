"""A private copy of the warehouse file, which can take its place without losing an analyst's writes."""

import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from fplife.warehouse.store import files
from fplife.warehouse.store.connections import attach, connect, when_free, write_ahead_log
from fplife.warehouse.store.errors import StoreError


@dataclass(frozen=True)
class WorkingCopy:
    path: Path
    original: Path
    original_modified: int | None
    held: ExitStack

    def replace_original(self, patience: float) -> None:
        files.sync_file(self.path)
        if self.original.exists():
            files.copy_permissions(self.original, self.path)
            # Again, since any read of the warehouse by this process has dropped the lock.
            self.held.enter_context(_keeping_writers_out(self.original, self.path.parent, patience))
        if sys.platform == "win32":
            self.held.close()  # Windows will not replace a file that is open.
        when_free(self._rename, self.original, patience)
        files.sync_folder(self.original.parent)

    def _rename(self) -> None:
        if _modified(self.original) != self.original_modified or write_ahead_log(self.original).exists():
            raise StoreError(
                f"{self.original} was changed by another program, so nothing was published. Run again."
            )
        self.path.replace(self.original)


@contextmanager
def working_copy(original: Path, scratch: Path, patience: float) -> Iterator[WorkingCopy]:
    folder = scratch / "publishing"
    shutil.rmtree(folder, ignore_errors=True)  # Left by an attempt that published nothing.
    folder.mkdir()
    path = folder / original.name
    with ExitStack() as held:
        if not original.exists():
            files.remove_file(write_ahead_log(original))  # It outlived its file and would corrupt a new one.
            yield WorkingCopy(path, original, None, held)
            return
        _fold_in_log(original, folder, patience)
        held.enter_context(_keeping_writers_out(original, folder, patience))
        modified = _modified(original)
        # Kept open, because POSIX drops a process's locks on a file when it closes any handle to it.
        source = held.enter_context(original.open("rb"))
        with path.open("wb") as target:
            shutil.copyfileobj(source, target, 1 << 20)
        yield WorkingCopy(path, original, modified, held)


@contextmanager
def _keeping_writers_out(original: Path, folder: Path, patience: float) -> Iterator[None]:
    """A read-only connection does that, and lets other readers in."""
    with connect(None, folder / "spill") as reader:
        attach(reader, original, patience)
        yield


def _fold_in_log(original: Path, folder: Path, patience: float) -> None:
    """A log means a writer is at work, or died. It fits only the original, so DuckDB applies it there."""
    if write_ahead_log(original).exists():
        with connect(None, folder / "spill") as writer:
            attach(writer, original, patience, read_only=False)
            writer.execute("checkpoint")


def _modified(path: Path) -> int | None:
    return path.stat().st_mtime_ns if path.exists() else None
