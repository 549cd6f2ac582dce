"""Where things are kept inside a warehouse."""

import hashlib
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

_ORDINARY_NAME = re.compile(r"[A-Za-z0-9]([A-Za-z0-9_. -]{0,62}[A-Za-z0-9_-])?")
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    root: Path

    @property
    def database(self) -> Path:
        return self.root / "fplife.duckdb"

    @property
    def publishing_lock(self) -> Path:
        return self.root / ".publishing.lock"

    @property
    def workspaces(self) -> Path:
        return self.root / ".work"

    def records(self, folder: str, version: int) -> Path:
        return self.root / "records" / folder / f"{version}.duckdb"

    def landing(self, folder: str) -> Path:
        return self.root / "records" / folder / "landing.duckdb"

    def report(self, folder: str, version: int) -> Path:
        return self.root / "reports" / folder / f"{version}.html"


def study_folder(study: str, assigned: Mapping[str, str]) -> str:
    """A folder name, safe on any file system and distinct from those `assigned` to other studies."""
    if study in assigned:
        return assigned[study]
    # Windows and macOS ignore case, so only the first of "North" and "north" keeps its name.
    taken = study.lower() in {folder.lower() for folder in assigned.values()}
    if _ORDINARY_NAME.fullmatch(study) and not _WINDOWS_DEVICE.fullmatch(study) and not taken:
        return study
    unaccented = unicodedata.normalize("NFKD", study).encode("ascii", "ignore").decode()
    readable = re.sub(r"[^A-Za-z0-9]+", "-", unaccented)[:40].strip("-") or "study"
    return f"{readable}+{hashlib.sha256(study.encode()).hexdigest()[:16]}"  # No ordinary name has a plus.
