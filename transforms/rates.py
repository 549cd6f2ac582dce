"""The `rates` table: each measure and cause at each horizon."""

import numpy as np
import polars as pl

from fplife.schemas.study import Settings
from fplife.schemas.vocabulary import ALL, FEWEST_AT_RISK, RELIABLE_AT_RISK
from fplife.transforms.causes import ANY, Causes
from fplife.transforms.counts import MonthlyCounts
from fplife.transforms.curves import Statistic, statistic
from fplife.transforms.tabulation import Tabulation
from fplife.transforms.variance import Picks, Variance

_UNRELIABLE_RELATIVE_ERROR = 0.25


def horizons_of(tables: Tabulation) -> list[int]:
    horizons = tables.settings.horizons
    return list(range(1, tables.longest + 1)) if isinstance(horizons, str) else horizons


def rate_picks(causes: Causes, horizons: list[int]) -> Picks:
    """Every figure that `rates` has for one table."""
    net = list(dict.fromkeys([*causes.names, ANY]))
    gross = [*net, *causes.sets]
    whole: list[Statistic] = [
        statistic("continuation", ANY, causes),
        *(statistic("net", cause, causes) for cause in net),
        *(statistic("gross", cause, causes) for cause in gross),
        *([statistic("switching", ANY, causes)] if causes.shows_switching else []),
    ]
    later_years = [month for month in horizons if month > 12 and month % 12 == 0]
    return Picks.of(
        [(each, month) for each in whole for month in horizons]
        + [(statistic("gross_in_year", c, causes, month - 12), month) for c in gross for month in later_years]
    )


def flag(settings: Settings, starters: str = "starters", at_risk: str = "at_risk") -> pl.Expr:
    """From the two columns named, and `estimate` and `se`."""
    began, left, value = pl.col(starters), pl.col(at_risk), pl.col("estimate").fill_nan(None)
    too_few = value.is_null() | (began < settings.min_starters) | (left < FEWEST_AT_RISK)
    unreliable = (began < settings.reliable_starters) | (left < RELIABLE_AT_RISK)
    unreliable |= (value > 0) & (pl.col("se").fill_nan(None) >= _UNRELIABLE_RELATIVE_ERROR * value)
    return pl.when(too_few).then(pl.lit("too_few")).when(unreliable).then(pl.lit("unreliable"))


def figure_rows(
    tables: Tabulation, variance: Variance, batch: np.ndarray, counts: MonthlyCounts, picks: Picks
) -> pl.DataFrame:
    figures = variance.figures(tables, batch, counts, picks)
    frame = tables.labelled(
        np.repeat(batch, len(picks)),
        estimate=figures.estimate.ravel(),
        se=figures.se.ravel(),
        ci_low=figures.low.ravel(),
        ci_high=figures.high.ravel(),
        at_risk=counts.at_risk_n[:, picks.month].round().ravel(),
        events=figures.events_n.round().ravel(),
        starters=np.repeat(counts.at_risk_n[:, 0], len(picks)),
    ).hstack(picks.labels[np.tile(np.arange(len(picks)), len(batch))])
    return frame.with_columns(flag=flag(tables.settings))


def rates(tables: Tabulation, variance: Variance) -> list[pl.DataFrame]:
    picks = rate_picks(tables.causes, horizons_of(tables))
    frames = []
    for batch, counts in tables.batches(len(picks.statistics), picks.months):
        frame = figure_rows(tables, variance, batch, counts, picks)
        if tables.settings.horizons == ALL:
            frame = frame.filter(pl.Series(counts.running[:, picks.month].ravel()))
        frames.append(frame)
    return frames
