"""Input rows that broke a rule."""

import polars as pl

from fplife.transforms.audit.intake import Intake


def rejected_rows(intake: Intake) -> list[pl.DataFrame]:
    return [intake.rejected_rows]
