"""What the library does not tell of an .xlsx workbook: its merged cells, first year and sheets' extent."""

import re
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple
from xml.etree import ElementTree

from fplife.schemas.errors import InputError
from fplife.schemas.limits import MAX_SHEET_CELLS, MAX_SHEET_SPARSENESS, SMALL_SHEET_CELLS

_CHUNK_BYTES = 1 << 22
_MERGE = re.compile(rb'mergeCell ref="([A-Z]+)(\d+):([A-Z]+)(\d+)"')
_DIMENSION = re.compile(rb'dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"')
_VALUE = re.compile(rb'c (?:[^>]* )?r="([A-Z]+)(\d+)"[^>/]*><(?!/)')


class Merge(NamedTuple):
    """Rows and columns count from 0."""

    first_row: int
    last_row: int
    column: int


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters))) - 1


def _chunks(stream: IO[bytes]) -> Iterator[bytes]:
    """None ends inside a row."""
    rest = b""
    while chunk := stream.read(_CHUNK_BYTES):
        whole, end, rest = (rest + chunk).rpartition(b"row>")
        yield whole + end
    yield rest


class SheetParts:
    """For any other kind of workbook it knows nothing."""

    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path, name
        self._members: dict[str, str] = {}
        self.from_1904 = False
        if not zipfile.is_zipfile(path):
            return
        with zipfile.ZipFile(path) as archive:
            if not {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
                return
            book, links = (
                ElementTree.fromstring(archive.read(part))
                for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
            )
            targets = {
                link.get("Id"): str(PurePosixPath("/xl", link.get("Target", "")))[1:] for link in links
            }
            for sheet in book.iterfind(".//{*}sheet"):
                link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
                if targets.get(link) in archive.namelist():
                    self._members[sheet.get("name", "")] = targets[link]
        self.from_1904 = any(each.get("date1904") in ("1", "true") for each in book.iterfind("{*}workbookPr"))

    def merges(self, title: str) -> list[Merge]:
        """Those that run down. The library takes memory for a sheet's whole rectangle, so that is checked too."""
        if title not in self._members:
            return []
        found: list[Merge] = []
        declared, filled, lowest, widest = None, 0, (0, b"A"), (1, b"A", 0)
        with zipfile.ZipFile(self._path) as archive, archive.open(self._members[title]) as stream:
            for chunk in _chunks(stream):
                if declared is None and chunk:
                    corner = _DIMENSION.search(chunk)
                    declared = (_column(corner[1]) + 1) * int(corner[2]) if corner else MAX_SHEET_CELLS
                if declared and declared > SMALL_SHEET_CELLS and (cells := _VALUE.findall(chunk)):
                    filled, lowest = filled + len(cells), (int(cells[-1][1]), cells[-1][0])
                    letters, row = max(cells, key=lambda cell: (len(cell[0]), cell[0]))
                    widest = max(widest, (len(letters), letters, int(row)))
                if b"mergeCell " in chunk:
                    found += (
                        Merge(int(top) - 1, int(low) - 1, _column(left))
                        for left, top, _, low in _MERGE.findall(chunk)
                        if top != low
                    )
        area = lowest[0] * (_column(widest[1]) + 1)
        if area > min(MAX_SHEET_CELLS, max(SMALL_SHEET_CELLS, MAX_SHEET_SPARSENESS * filled)):
            far = dict.fromkeys([f"{widest[1].decode()}{widest[2]}", f"{lowest[1].decode()}{lowest[0]}"])
            raise InputError(
                f'{self._name}, sheet "{title}": it reaches to cell {" and to ".join(far)}, which makes '
                f"{area:,} cells, of which {filled:,} have a value. That is over the limit. Delete any stray "
                "cell there, even a space, or save the table as CSV."
            )
        return found
