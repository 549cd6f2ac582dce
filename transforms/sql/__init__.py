"""The one way to run SQL. A module's query is the .sql file of the same name beside it."""

import re
from importlib.resources import files
from typing import Any

import duckdb
import polars as pl


def _text(module: str) -> str:
    package, _, name = module.rpartition(".")
    return files(package).joinpath(f"{name}.sql").read_text(encoding="utf-8")


def run(db: duckdb.DuckDBPyConnection, module: str, **inputs: Any) -> pl.DataFrame:
    """Run that module's query. A frame in `inputs` is a table of that name, and anything else a `$parameter`."""
    text = _text(module)
    if "months_before(" in text:
        text = _text(f"{__name__}.clock") + text
    used = set(re.findall(r"\$(\w+)", text))
    with db.cursor() as cursor:  # Its tables vanish with it, so steps cannot leak into each other.
        for key, value in inputs.items():
            if isinstance(value, pl.DataFrame):
                cursor.register(key, value)
        return cursor.sql(text, params={key: inputs[key] for key in used}).pl()
