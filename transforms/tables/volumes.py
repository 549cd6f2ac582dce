"""Input rows by month."""

import polars as pl

from fplife.transforms.audit.intake import Intake


def volumes(intake: Intake) -> list[pl.DataFrame]:
    return [intake.volumes()]
