"""File operations that survive a power cut, and tidying that never fails a run."""

import os
import shutil
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

OWNER_ONLY_FOLDER, OWNER_ONLY_FILE = 0o700, 0o600


def sync_file(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def sync_folder(path: Path) -> None:
    # Windows and some network file systems cannot sync a folder.
    with suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def move_into_place(source: Path, target: Path, folder_mode: int = 0o777) -> None:
    """Move a finished file to KIND/STUDY/NAME, durably."""
    folders = (target.parent.parent, target.parent)
    for folder in folders:
        folder.mkdir(mode=folder_mode, exist_ok=True)
    sync_file(source)
    source.replace(target)
    for folder in folders:
        sync_folder(folder)


def copy_permissions(source: Path, target: Path) -> None:
    """Keep the mode, and the group and owner as far as this user may give them."""
    if sys.platform != "win32":
        status = source.stat()
        with suppress(OSError):
            os.chown(target, -1, status.st_gid)
            os.chown(target, status.st_uid, -1)
    shutil.copymode(source, target)


def remove_file(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def remove_if_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()
