"""Extended use-effectiveness in its parts: Pe = Pu x C + Pn x (1 - C) (Vaughan and others 1980, table E)."""

import numpy as np
import polars as pl

from fplife.schemas.vocabulary import OUT_OF_RISK
from fplife.transforms.causes import LOST
from fplife.transforms.curves import Statistic, estimate, statistic
from fplife.transforms.rates import flag, horizons_of
from fplife.transforms.tabulation import Tabulation
from fplife.transforms.variance import Picks

_KEYS = ["method", "dimension", "category", "month"]


def _escaping(tables: Tabulation, months: list[int], **statistics: Statistic) -> pl.DataFrame:
    """For each table and month, one minus each gross rate."""
    picks = Picks.of([(each, month) for each in statistics.values() for month in months])
    frames = []
    for batch, counts in tables.batches(len(statistics), picks.months):
        escaped = 1 - picks.values(estimate(counts, picks.statistics, tables.settings))
        parts = np.split(escaped, len(statistics), axis=1)
        frames.append(
            tables.labelled(
                np.repeat(batch, len(months)),
                month=np.tile(months, len(batch)),
                starters=np.repeat(counts.at_risk_n[:, 0], len(months)),
                at_risk=counts.at_risk_n[:, np.array(months) - 1].ravel(),
                **{name: part.ravel() for name, part in zip(statistics, parts, strict=True)},
            )
        )
    return pl.concat(frames)


def decomposition(in_use: Tabulation, extended: Tabulation) -> pl.DataFrame:
    """`in_use` has the scope any_method, and `extended` any_method_extended."""
    causes, months = in_use.causes, horizons_of(in_use)
    excused = {LOST, *(causes.of_reason.get(reason, reason) for reason in ("failure", *OUT_OF_RISK))}
    excused |= {"other_fertility"}
    abandonment = tuple(name not in excused for name in causes.names for _ in range(2))
    parts = _escaping(
        in_use,
        months,
        p_u=statistic("gross", "failure", causes),
        c=Statistic("gross", "abandonment", abandonment),
    )
    whole = _escaping(extended, months, p_e=statistic("gross", "failure", extended.causes))
    p_e, p_c, c = pl.col("p_e"), pl.col("p_u") * pl.col("c"), pl.col("c")
    return (
        parts.join(whole.select(*_KEYS, "p_e"), on=_KEYS, maintain_order="left")
        .with_columns(
            p_c=p_c, p_d=p_e - p_c, p_n=pl.when(c < 1).then((p_e - p_c) / (1 - c)), estimate=p_e + p_c, se=0.0
        )
        .with_columns(flag=flag(in_use.settings))
    )
