"""A register's stopping by quarter of starting, and whether its trend is more than chance."""

from collections.abc import Iterator

import duckdb
import numpy as np
import polars as pl

from fplife.schemas.places import names_a_place
from fplife.schemas.study import named_dimensions
from fplife.schemas.vocabulary import ALL
from fplife.transforms.estimation import Counts
from fplife.transforms.estimation.curves import statistic
from fplife.transforms.estimation.expected import adjustments, with_expected
from fplife.transforms.estimation.figures import figure_rows
from fplife.transforms.estimation.picks import Picks
from fplife.transforms.estimation.starters import by_start
from fplife.transforms.estimation.variance import Variance
from fplife.transforms.histories import DIMENSION, Histories
from fplife.transforms.histories.derived import dimension_values, recorded
from fplife.transforms.histories.sequences import OPENS_PERSON
from fplife.transforms.intervals import Intervals
from fplife.transforms.intervals.causes import ANY
from fplife.transforms.intervals.dimensions import categories

_HORIZONS = (6, 12)
_FEWEST_EXPECTED = 20


def quarters(db: duckdb.DuckDBPyConnection, intervals: Intervals, counts: Counts) -> Iterator[pl.DataFrame]:
    histories, settings = intervals.histories, intervals.histories.settings
    scope = intervals.scopes[settings.scopes[0]]
    if histories.monthly or not histories.dated or not (scope.frame["entry_month"] == 0).any():
        return
    picks = Picks.of([(statistic("net", ANY, scope.causes), month) for month in _HORIZONS])
    first_year = _first_year(scope.frame, intervals)
    dimensions = named_dimensions([[name] for name in _places(scope.frame, histories)])
    for dimension, category in categories(scope.frame, histories, dimensions):
        tables, keys = by_start(db, scope, category, "1q", settings, pooled=dimension != ALL)
        variance = counts.variance if dimension == ALL else Variance(settings, None)
        trends = _trends(
            first_year.with_columns(category=category.cast(pl.String)),
            {name: settings.method_rows[name] for name in keys["method"].unique()},
        )
        for batch, monthly in tables.batches(1, picks.months):
            rows = np.repeat(np.arange(len(batch)), len(picks))
            figures = figure_rows(tables, variance, batch, monthly, picks).with_columns(
                keys["category"].gather(batch[rows]),
                dimension=pl.lit(dimension),
                quarter=keys["start"].gather(batch[rows]),
                starters_n=pl.col("starters").round(),
            )
            yield figures.drop_nans("estimate").join(
                trends, on=["method", "category"], how="left", maintain_order="left"
            )


def _places(rows: pl.DataFrame, histories: Histories) -> Iterator[str]:
    """The study's dimensions that are named as places are, or that are the facility under its own header."""
    facility = recorded(DIMENSION + "facility", rows, histories)
    for name in (names[0] for names in histories.settings.dimensions.values() if len(names) == 1):
        if names_a_place(name) or (
            facility is not None
            and dimension_values(name, rows, histories).cast(pl.String).equals(facility.cast(pl.String))
        ):
            yield name


def _first_year(rows: pl.DataFrame, intervals: Intervals) -> pl.DataFrame:
    """Those who start again stop sooner, and a young register has few of them, so that is allowed for too."""
    histories = intervals.histories
    year = rows.with_columns(
        pl.col("entry_month", "exit_month").clip(upper_bound=12),
        cause=pl.when(pl.col("exit_month") <= 12).then("cause"),
    )
    alike = [rows.select(OPENS_PERSON).to_series(), *adjustments(rows, histories).values()]
    years = pl.col("start_date").dt.truncate("1q").cast(pl.Int32) / 365.25
    return with_expected(year, alike, half_last=False).select(
        "method", "observed", "expected", "variance", years=years
    )


def _trends(rows: pl.DataFrame, method_rows: dict[str, list[str]]) -> pl.DataFrame:
    """A score test, within each category, and one step towards the ratio of hazards for each year later."""
    from scipy.special import ndtr

    cells = rows.group_by("method", "category", "years").sum()
    observed, expected = pl.col("observed"), pl.col("expected")
    level, centred = (
        observed.sum() / expected.sum(),
        pl.col("years") - (pl.col("years") * expected).sum() / expected.sum(),
    )
    sums = pl.concat(
        cells.filter(pl.col("method").is_in(members))
        .group_by("category")
        .agg(
            score=(centred * observed).sum(),
            information=level * (centred**2 * expected).sum(),
            noise=level * (centred**2 * pl.col("variance")).sum(),
            enough=(expected.sum() >= _FEWEST_EXPECTED)
            & (pl.col("years").filter(expected > 0).n_unique() > 2)
            & (level > 0),
        )
        .with_columns(method=pl.lit(name))
        for name, members in method_rows.items()
    ).filter("enough")
    z = (sums["score"] / sums["noise"].sqrt()).to_numpy()
    return sums.select(
        "method",
        "category",
        trend=(pl.col("score") / pl.col("information")).exp().round(9),
        p_value=pl.Series(2 * ndtr(-np.abs(z))).round_sig_figs(9),
    )
