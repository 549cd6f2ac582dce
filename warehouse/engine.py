"""The DuckDB connection in which the SQL steps run."""

from pathlib import Path

import duckdb


def connect(scratch: Path | None = None) -> duckdb.DuckDBPyConnection:
    """It spills into `scratch`. With none it never spills, and so leaves no health record on disk."""
    db = duckdb.connect(
        config={
            "temp_directory": str(scratch / "spill") if scratch else "",
            "autoinstall_known_extensions": False,
        }
    )
    db.execute("set enable_progress_bar = false")
    return db
