"""Unpacking zip, gzip, bzip2 and xz files, streaming and within the stated limit."""

import bz2
import gzip
import lzma
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import IO, Any

from fplife.schemas.errors import InputError
from fplife.schemas.limits import MAX_UNPACKED_BYTES
from fplife.warehouse.readers.choosing import named_part
from fplife.warehouse.readers.json_tables import JSON_SUFFIXES
from fplife.warehouse.readers.paths import is_clutter, is_data_file
from fplife.warehouse.readers.table import reworded

DAMAGED_ARCHIVE = "the archive is damaged or cut short. Download or copy it again."
# Survey files that are mostly blanks shrink some 30 times; one byte repeated shrinks 1,000 times.
MAX_EXPANSION = 250
ANY_EXPANSION_BYTES = 250 * 10**6
_CHUNK_BYTES = 1 << 20
_STREAMS: dict[str, Callable[[IO[bytes]], Any]] = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}


class Unpacker:
    """Private temporary folders, removed by `cleanup`, and a count of what was unpacked into them."""

    def __init__(self, scratch: Path | None, cleanup: ExitStack) -> None:
        self._scratch, self.cleanup = scratch, cleanup
        self._unpacked = 0
        self._outermost_bytes = 0

    def new_path(self, file_name: str) -> Path:
        if self._scratch is not None:
            self._scratch.mkdir(parents=True, exist_ok=True)
        folder = self.cleanup.enter_context(tempfile.TemporaryDirectory(prefix="fplife-", dir=self._scratch))
        return Path(folder) / file_name

    def with_suffix(self, path: Path, suffix: str) -> Path:
        """The same file under a name that a library will accept."""
        if path.suffix.lower() == suffix:
            return path
        alias = self.new_path(f"data{suffix}")
        try:
            alias.symlink_to(path.resolve())
        except OSError:  # Windows allows links only to some users.
            shutil.copyfile(path, alias)
        return alias

    def note_archive(self, path: Path) -> None:
        """Archives within archives are all measured against the file that was given."""
        self._outermost_bytes = self._outermost_bytes or path.stat().st_size

    def check_room(self, size: int, name: str) -> None:
        _check_expansion(self._unpacked + size, self._outermost_bytes, name)
        if self._unpacked + size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name}: it unpacks to more than the limit of {MAX_UNPACKED_BYTES / 10**9:g} GB. "
                "Export fewer columns, or unpack it yourself and give the path of the data file."
            )

    def unpack(
        self,
        source: IO[bytes],
        file_name: str,
        name: str,
        packed_so_far: Callable[[], int] | None = None,
    ) -> Path:
        """A gzip does not state its size, so `packed_so_far` lets it be judged by the part that has been read."""
        target = self.new_path(file_name)
        with target.open("wb") as sink:
            while chunk := source.read(_CHUNK_BYTES):
                self.check_room(len(chunk), name)
                self._unpacked += sink.write(chunk)
                if packed_so_far is not None:
                    _check_expansion(sink.tell(), packed_so_far(), name)
        return target


def _check_expansion(unpacked: int, packed: int, name: str) -> None:
    if unpacked > max(ANY_EXPANSION_BYTES, MAX_EXPANSION * packed):
        raise InputError(
            f"{name}: it unpacks to more than the limit of {MAX_EXPANSION} times its own size, which real records "
            "hardly ever do. If you trust it, unpack it yourself (or save a workbook as CSV) and give that file."
        )


def unpack_stream(path: Path, name: str, kind: str, workspace: Unpacker) -> Path:
    """One compressed file. `kind` is its usual suffix."""
    workspace.note_archive(path)
    file_name = path.stem if path.suffix.lower() == f".{kind}" else path.name
    with reworded(name, DAMAGED_ARCHIVE), path.open("rb") as packed, _STREAMS[kind](packed) as source:
        return workspace.unpack(source, file_name, name, packed.tell)


def is_workbook(path: Path, name: str, workspace: Unpacker) -> bool:
    """Modern workbooks are zips too. A library unpacks them, so they are held to the limits here."""
    workspace.note_archive(path)
    with reworded(name, DAMAGED_ARCHIVE), zipfile.ZipFile(path) as archive:
        members = {member.lower().replace("\\", "/") for member in archive.namelist()}
        size = sum(entry.file_size for entry in archive.infolist())
    if {"xl/workbook.xml", "xl/workbook.bin"} & members or {"mimetype", "content.xml"} <= members:
        workspace.check_room(size, name)
        return True
    return False


def unpack_zip(
    path: Path, name: str, member: str | None, workspace: Unpacker
) -> tuple[dict[str, Path], list[Path]]:
    """The data files by their names in the archive, and the dictionaries. `member` picks one of several."""
    workspace.note_archive(path)
    with reworded(name, DAMAGED_ARCHIVE), zipfile.ZipFile(path) as archive:
        entries = sorted(
            (entry for entry in archive.infolist() if not entry.is_dir()), key=lambda e: e.filename
        )
        as_json = [
            e
            for e in entries
            if _inner_path(e).suffix.lower() in JSON_SUFFIXES and not is_clutter(_inner_path(e))
        ]
        data = [entry for entry in entries if is_data_file(_inner_path(entry)) and entry not in as_json]
        # Beside tables, JSON is nearly always a description of them.
        if not data or any(member in (e.filename, _inner_path(e).name) for e in as_json):
            data += as_json
        data = data or [e for e in entries if not _inner_path(e).suffix and not is_clutter(_inner_path(e))]
        if not data:
            raise InputError(
                f"{name}: it holds no data file. Give a zip of a CSV, JSON, Excel, Stata, SPSS, SAS, R or Parquet file."
            )
        if len({entry.filename for entry in data}) < len(data):
            raise InputError(f"{name}: two files in the archive have the same name. Make the archive again.")
        if member is not None and len(data) > 1:
            by_file_name = [
                entry for entry in data if member in (_inner_path(entry).name, _inner_path(entry).stem)
            ]
            if len(by_file_name) != 1:
                chosen = named_part(name, "table", member, [entry.filename for entry in data])
                by_file_name = [archive.getinfo(chosen)]
            data = by_file_name
        dictionaries = [entry for entry in entries if entry.filename.lower().endswith(".dct")]
        if any(entry.flag_bits & 1 for entry in data):
            raise InputError(
                f"{name}: the archive is encrypted. Unpack it with its password, and give the data file."
            )
        workspace.check_room(sum(entry.file_size for entry in data + dictionaries), name)

        def extract(entry: zipfile.ZipInfo) -> Path:
            try:
                source = archive.open(entry)
            except NotImplementedError:
                raise InputError(
                    f"{name}: its kind of compression is not read. Unpack it, and give the data file."
                ) from None
            with source:
                return workspace.unpack(source, _inner_path(entry).name, name)

        return {entry.filename: extract(entry) for entry in data}, [extract(entry) for entry in dictionaries]


def _inner_path(entry: zipfile.ZipInfo) -> PurePosixPath:
    return PurePosixPath(entry.filename.replace("\\", "/").replace(":", "_"))
