"""Each measure and cause at each horizon."""

from collections.abc import Iterator

import polars as pl

from fplife.schemas.vocabulary import ALL
from fplife.transforms.estimation import Counts
from fplife.transforms.estimation.figures import figure_rows, horizons_of, rate_picks
from fplife.transforms.estimation.standardization import standardized, to_standardize


def rates(counts: Counts) -> Iterator[pl.DataFrame]:
    for tables in counts.groups:
        picks = rate_picks(tables.causes, horizons_of(tables))
        for batch, monthly in tables.batches(len(picks.statistics), picks.months):
            frame = figure_rows(tables, counts.variance, batch, monthly, picks)
            if tables.settings.horizons == ALL:
                frame = frame.filter(pl.Series(monthly.running[:, picks.month].ravel()))
            yield frame
    for tables in to_standardize(counts.groups):
        yield from standardized(tables, counts.variance)
