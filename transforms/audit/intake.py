"""What is published about a batch's rows. It outlives them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import polars as pl

from fplife.transforms.audit.changes import volumes
from fplife.transforms.records.batch import Batch


@dataclass(frozen=True)
class Intake:
    as_read: list[pl.LazyFrame]
    rejected_rows: pl.DataFrame
    days_without_data: int | None
    volumes: Callable[[], pl.DataFrame]


def intake_of(batch: Batch) -> Intake:
    return Intake(batch.as_read, batch.rejected_rows, batch.days_without_data, partial(volumes, batch.good))
