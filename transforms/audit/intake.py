"""What is published about a batch's rows. It outlives them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from fplife.transforms.audit.changes import volumes
from fplife.transforms.records.batch import Batch


@dataclass(frozen=True)
class Intake:
    as_read: pl.DataFrame | Path
    rejected_rows: pl.DataFrame
    days_without_data: int | None
    volumes: Callable[[], pl.DataFrame]


def intake_of(batch: Batch, spill_to: Path | None) -> Intake:
    """Given a folder, the rows move there, so that their memory is free once the histories are built."""
    if spill_to is None:
        return Intake(
            batch.as_read, batch.rejected_rows, batch.days_without_data, lambda: volumes(batch.good)
        )
    path, by_month = spill_to / "records.parquet", volumes(batch.good)
    batch.as_read.lazy().sink_parquet(path, compression="lz4")
    return Intake(path, batch.rejected_rows, batch.days_without_data, lambda: by_month)
