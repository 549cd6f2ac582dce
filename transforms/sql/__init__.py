"""The SQL steps, and the one way to run them."""

import re
from importlib.resources import files
from typing import Any

import duckdb
import polars as pl


def _text(name: str) -> str:
    return files(__name__).joinpath(f"{name}.sql").read_text(encoding="utf-8")


def run(db: duckdb.DuckDBPyConnection, name: str, **inputs: Any) -> pl.DataFrame:
    """Run `name`.sql. A frame in `inputs` is a table of that name, and anything else a `$parameter`."""
    text = _text(name)
    if "months_before(" in text:
        text = _text("clock") + text
    used = set(re.findall(r"\$(\w+)", text))
    with db.cursor() as cursor:  # Its tables vanish with it, so steps cannot leak into each other.
        for key, value in inputs.items():
            if isinstance(value, pl.DataFrame):
                cursor.register(key, value)
        return cursor.sql(text, params={key: inputs[key] for key in used}).pl()
