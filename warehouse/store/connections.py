"""Opening DuckDB files: offline, readable by older clients, and patient with other programs."""

import time
from collections.abc import Callable
from pathlib import Path

import duckdb

from fplife.warehouse import engine
from fplife.warehouse.store.errors import StoreError, mentions

Connection = duckdb.DuckDBPyConnection

CATALOG = "fplife"  # What DuckDB calls fplife.duckdb, and so what analysts' views may call it.
# For person-level rows. Trying these on every column takes longer than the room that they save is worth.
QUICK_WRITING = "set disabled_compression_methods = 'fsst,zstd,alprd,chimp,patas,rle'"
_HELD_ELSEWHERE = ("could not set lock", "file handle conflict", "another process", "already open")


def literal(text: object) -> str:
    return "'" + str(text).replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def write_ahead_log(database: Path) -> Path:
    return database.with_name(f"{database.name}.wal")


def connect(path: Path | None, spill_folder: Path) -> Connection:
    """Connect for writing to a file, or else to a new database in memory."""
    connection = duckdb.connect(
        path or ":memory:",
        config={
            "storage_compatibility_version": "v1.0.0",
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "temp_directory": str(spill_folder),
            **engine.limits(),
        },
    )
    connection.execute("set enable_progress_bar = false")  # It would be drawn on standard output.
    return connection


def attach(connection: Connection, database: Path, patience: float, *, read_only: bool = True) -> None:
    """Attach and use the file. `duckdb.connect` would reuse this process's view of a file since replaced."""
    statement = f"attach {literal(database)} as {CATALOG} (type duckdb, read_only {read_only})"
    when_free(lambda: connection.execute(statement), database, patience)
    connection.execute(f"use {CATALOG}")


def when_free(action: Callable[[], object], database: Path, patience: float) -> None:
    """Try the action for up to `patience` seconds, while another program holds the file."""
    deadline = time.monotonic() + patience
    while True:
        try:
            action()
            return
        except (duckdb.Error, OSError) as error:
            # Windows answers "access is denied" to replacing a file that is open.
            if not (mentions(error, _HELD_ELSEWHERE) or getattr(error, "winerror", None) in (5, 32)):
                raise
        if time.monotonic() >= deadline:
            raise StoreError(
                f"{database} is held by another program, which did not let go in {patience:g} seconds. "
                "Close that connection and try again; open the file read-only to avoid this."
            )
        time.sleep(0.1)
