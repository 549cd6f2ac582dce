"""From the paths that people type to data files."""

import glob
import re
from collections.abc import Sequence
from pathlib import Path, PurePath

from fplife.schemas.errors import InputError

_DATA_SUFFIX = re.compile(
    r"\.(csv|tsv|tab|psv|txt|dat|xlsx|xlsm|xlsb|xls|ods|dta|sav|zsav|sas7bdat|xpt|rds|rda|rdata"
    r"|parquet|pq|duckdb|ddb|zip|gz|bz2|xz)",
    re.I,
)
_NOTE = re.compile(
    r"(read[ _-]?me|lisez[ _-]?moi|l[eé]ame|leia[ _-]?me|licen[cs]e|notes?|changelog).*\.txt", re.I
)


def is_clutter(path: PurePath) -> bool:
    """Hidden files, Office lock files, settings, dictionaries and notes."""
    return (
        path.name.startswith((".", "~$"))
        or "__MACOSX" in path.parts
        or path.suffix.lower() in {".toml", ".dct", ".md"}
        or _NOTE.fullmatch(path.name) is not None
    )


def is_data_file(path: PurePath) -> bool:
    return _DATA_SUFFIX.fullmatch(path.suffix) is not None and not is_clutter(path)


def find_files(patterns: Sequence[str], base: Path) -> list[Path]:
    """The files that each file name, folder or glob stands for, sorted and without repeats."""
    found: dict[Path, Path] = {}
    for pattern in patterns:
        try:
            matches = _matches(pattern, base)
        except OSError as error:
            raise InputError(
                f"{pattern}: it could not be read ({error.strerror}). Check the path and its permissions."
            ) from None
        if not matches:
            raise InputError(
                f'"{pattern}" matches no data file (looked from {base.absolute()}). '
                "Check the spelling; in a study file, `path` is relative to that file."
            )
        for path in matches:
            found.setdefault(path.resolve(), path)
    return sorted(found.values())


def _matches(pattern: str, base: Path) -> list[Path]:
    forward = Path(pattern.replace("\\", "/"))
    if forward.parts[:1] == ("~",):
        forward = forward.expanduser()
    for literal in (base / pattern, base / forward):
        if literal.is_dir():
            return _data_files_in(literal)
        if literal.exists():
            return [literal]

    # Folders that exist are taken literally, so that "exports [2024]/*.csv" works.
    root, parts = base, list(forward.parts)
    while len(parts) > 1 and (root / parts[0]).is_dir():
        root /= parts.pop(0)
    # Unlike Path.glob, this leaves out hidden folders.
    names = glob.glob(_in_any_case("/".join(parts)), root_dir=root, recursive=True)  # noqa: PTH207
    matched = [root / name for name in names]
    names_a_suffix = forward.suffix[1:].isalnum()
    files = [
        path
        for path in matched
        if path.is_file() and (not is_clutter(path) if names_a_suffix else is_data_file(path))
    ]
    return files or [file for path in matched if path.is_dir() for file in _data_files_in(path)]


def _data_files_in(folder: Path) -> list[Path]:
    """Beside tables, a JSON file is more likely to describe them than to be one."""
    files = [path for path in folder.iterdir() if path.is_file() and not is_clutter(path)]
    return [path for path in files if is_data_file(path)] or [
        path for path in files if path.suffix.lower() in (".json", ".jsonl", ".ndjson")
    ]


def _in_any_case(pattern: str) -> str:
    """So that *.csv does not silently miss the month that was saved as .CSV."""
    return re.sub(
        r"\[[^]]*]|([A-Za-z])", lambda m: f"[{m[1].lower()}{m[1].upper()}]" if m[1] else m[0], pattern
    )


def passed_over(patterns: Sequence[str], base: Path, read: Sequence[Path]) -> list[Path]:
    """Data files that a glob misses only for their kind, or a folder because they are in a folder of their own."""
    near: set[Path] = set()
    for pattern in patterns:
        written = Path(pattern.replace("\\", "/"))
        if (base / pattern).is_dir():
            near |= {path for path in (base / pattern).glob("[!.]*/*") if is_data_file(path)}
        elif "*" in written.stem and written.suffix and not (base / pattern).exists():
            near |= set(_matches(str(written.with_suffix(".*")), base))
    stems = {path.stem for path in read}  # Under the same name it is a copy.
    return sorted(path for path in near if path.stem not in stems)
