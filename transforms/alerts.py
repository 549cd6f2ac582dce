"""Alerts. They judge period tables of recent months, since the all-time rate barely moves when things go wrong."""

from statistics import NormalDist
from typing import Any

import numpy as np
import polars as pl

from fplife.schemas.study import Alert
from fplife.schemas.vocabulary import ALL
from fplife.transforms.causes import ANY
from fplife.transforms.curves import statistic
from fplife.transforms.limits import Z
from fplife.transforms.rates import figure_rows
from fplife.transforms.tabulation import Tabulation
from fplife.transforms.variance import Picks, Variance

_KEYS = ["method", "dimension", "category", "month"]


def discontinuation(tables: Tabulation, variance: Variance, alert: Alert) -> pl.DataFrame:
    """The rows of `rates` that one alert looks at, where they have an estimate."""
    picks = Picks.of([(statistic("net", ANY, tables.causes), alert.month)])
    batch = np.flatnonzero((tables.keys["method"] == alert.method).to_numpy())
    if not len(batch):
        return pl.DataFrame()
    rows = figure_rows(tables, variance, batch, tables.counts(batch, picks.months), picks)
    return rows.filter(pl.col("estimate").is_not_nan())


def fired(alert: Alert, recent: pl.DataFrame, before: pl.DataFrame, window: int) -> list[dict[str, Any]]:
    estimate, found = pl.col("estimate"), []
    if alert.above is not None:
        # A rate that rests on too few people must be above the threshold beyond doubt.
        sure = pl.col("flag").ne_missing("too_few") | (pl.col("ci_low") > alert.above)
        found += (
            recent.filter((estimate > alert.above) & sure)
            .with_columns(pl.col("ci_low", "ci_high") - alert.above, difference=estimate - alert.above)
            .with_columns(kind=pl.lit("above"), threshold=alert.above, previous=None)
            .to_dicts()
        )
    if alert.rose_by is not None and before.height:
        both = recent.join(
            before.select(*_KEYS, previous="estimate", previous_high="ci_high", previous_se="se"),
            on=_KEYS,
            maintain_order="left",
        )
        # Each category is another chance of a false alarm, so the interval widens with their number.
        z = NormalDist().inv_cdf(1 - 0.025 / max(both.height, 1))
        difference = estimate - pl.col("previous")
        # A rate of 0 or 1 has no standard error, and its interval stands in for one.
        own_se = pl.when(pl.col("se") > 0).then("se").otherwise((pl.col("ci_high") - pl.col("ci_low")) / Z)
        earlier_se = (
            pl.when(pl.col("previous_se") > 0)
            .then("previous_se")
            .otherwise((pl.col("previous_high") - pl.col("previous")) / Z)
        )
        margin = z * (own_se**2 + earlier_se**2).sqrt()
        found += (
            both.filter((difference >= alert.rose_by) & (difference > margin))
            .with_columns(
                difference=difference,
                ci_low=difference - margin,
                ci_high=(difference + margin).clip(upper_bound=1),
            )
            .with_columns(kind=pl.lit("rose_by"), threshold=alert.rose_by)
            .to_dicts()
        )
    return [row | {"window_months": window, "message": _message(row, window)} for row in found]


def _message(row: dict[str, Any], window: int) -> str:
    who = "all methods" if row["method"] == ALL else row["method"].replace("_", " ")
    where = "" if row["dimension"] == ALL else f" ({row['dimension']}: {row['category']})"
    months = f"{window} months" if window > 1 else "month"
    rate = f"Discontinuation within {row['month']} months, for {who}{where},"
    if row["flag"] == "too_few":  # Its figure is not one to show.
        change = (
            f"is above {row['threshold']:.0%}"
            if row["kind"] == "above"
            else f"rose by {row['threshold'] * 100:g} points or more"
        )
        return f"{rate} {change} in the last {months} observed, though few clients were seen."
    recent = f"{row['estimate']:.1%} in the last {months} observed"
    if row["kind"] == "above":
        return f"{rate} was {recent}, above the limit of {row['threshold'] * 100:g}%."
    return f"{rate} rose to {recent}, from {row['previous']:.1%} in the {months} before."
