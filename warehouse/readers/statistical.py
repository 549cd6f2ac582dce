"""Stata and SPSS files."""

from pathlib import Path

import polars as pl

# The public wrapper parses a file's metadata three times, which on a survey costs more than its rows.
from polars_readstat.polars_readstat_bindings import PyPolarsReadstat

from fplife.warehouse.readers.table import RawTable, numbered


class StatisticalTable(RawTable):
    """`path` must end in .dta or .sav, since the library goes by that."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        self._variables: pl.DataFrame = self._reader().get_metadata_df()
        super().__init__(name, self._variables["name"].to_list())

    def _reader(self) -> PyPolarsReadstat:
        return PyPolarsReadstat(
            str(self._path),
            size_hint=None,
            n_rows=None,
            threads=None,
            missing_string_as_null=True,
            preserve_order=True,
        )

    def labels(self, column: str) -> dict[str, str]:
        variable = self._variables.row(self._positions[column], named=True)
        codes, labels = variable["value_label_codes"] or [], variable["value_label_labels"] or []
        return {code.strip(): label for code, label in zip(codes, labels, strict=True)}

    def _load(self, positions: list[int]) -> pl.DataFrame:
        names = self._variables["name"].gather(positions).to_list()
        reader = self._reader()
        reader.set_with_columns(names)
        batches = []
        while (batch := reader.next()) is not None:
            batches.append(batch)
        frame = pl.concat(batches) if batches else pl.DataFrame(schema=reader.schema())
        return numbered(frame.select(names))
