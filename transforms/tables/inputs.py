"""The files that were read."""

from collections.abc import Callable

import polars as pl


def inputs(checksums: Callable[[], list[tuple[str, str, int | None]]]) -> list[pl.DataFrame]:
    return [pl.DataFrame(checksums(), ["name", "sha256", "rows"], orient="row")]
