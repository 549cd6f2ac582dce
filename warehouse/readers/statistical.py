"""What Stata, SPSS and SAS files share: polars-readstat. Each one's module guards against its silent errors."""

from pathlib import Path
from typing import Any

import polars as pl

# The public wrapper parses a file's metadata three times, which on a survey costs more than its rows.
from polars_readstat.polars_readstat_bindings import PyPolarsReadstat

from fplife.schemas.errors import InputError
from fplife.warehouse.readers.table import DAMAGED, RawTable, numbered


class StatisticalTable(RawTable):
    """`path` must have its format's usual suffix, since the library goes by that."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        self._metadata: dict[str, Any] = self._reader().get_metadata()
        self._variables: list[dict[str, Any]] = self._metadata.get("variables") or self._metadata["columns"]
        super().__init__(name, [variable["name"] for variable in self._variables])

    def _reader(self, content: bytes | None = None) -> PyPolarsReadstat:
        return PyPolarsReadstat(
            str(self._path),
            size_hint=None,
            n_rows=None,
            threads=None,
            missing_string_as_null=True,
            preserve_order=True,
            data=content,
        )

    def labels(self, column: str) -> dict[str, str]:
        labels = self._variables[self._positions[column]].get("value_labels") or {}
        return {code.strip(): label for code, label in labels.items()}

    def _load(self, positions: list[int]) -> pl.DataFrame:
        return numbered(self._corrected(self._as_given(positions), positions))

    def _as_given(self, positions: list[int], content: bytes | None = None) -> pl.DataFrame:
        """What the library makes of these columns, in the file or in `content`."""
        names = [self._variables[position]["name"] for position in positions]
        reader = self._reader(content)
        reader.set_with_columns(names)
        batches = []
        while (batch := reader.next()) is not None:
            batches.append(batch)
        frame = pl.concat(batches) if batches else pl.DataFrame(schema=reader.schema())
        if frame.height < self._metadata["row_count"]:
            raise InputError(f"{self.name}: {DAMAGED}")
        return frame.select(names)

    def _corrected(self, frame: pl.DataFrame, positions: list[int]) -> pl.DataFrame:
        """The same columns, with what the library got wrong put right."""
        return frame
