"""The stops that each interval would have had at the pooled rates of those like it."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from fplife.schemas.errors import InputError
from fplife.transforms.estimation.monthly_counts import divide, still_in
from fplife.transforms.histories import Histories
from fplife.transforms.histories.derived import dimension_values


def adjustments(rows: pl.DataFrame, histories: Histories) -> dict[str, pl.Series]:
    """What the study allows for, beside method and month of use."""
    names = histories.settings.adjust_for
    try:
        return {
            name: dimension_values(name, rows, histories)
            for name in (["age_group"] if names is None else names)
        }
    except InputError:
        if names is None:
            return {}
        raise


def with_expected(rows: pl.DataFrame, alike: Sequence[pl.Series], *, half_last: bool) -> pl.DataFrame:
    """Adds `observed`, `expected` and its `variance`. Rates are by method, month of use and each of `alike`.

    All three are sums over an interval's months, so tallies, whose entries and exits are apart, work too.
    """
    keys = pl.DataFrame([rows["method"].to_physical(), *(each.alias(str(n)) for n, each in enumerate(alike))])
    stratum = (
        keys.select(pl.struct(pl.all()).hash().rank("dense") - 1).to_series().to_numpy().astype(np.int64)
    )
    entry, last = (
        rows[name].fill_null(0).to_numpy().astype(np.int64) for name in ("entry_month", "exit_month")
    )
    enters, exits, stops = (
        rows[name].is_not_null().to_numpy() for name in ("entry_month", "exit_month", "cause")
    )
    weight = rows["weight"].to_numpy() / (1 if "n" in rows else rows["weight"].to_numpy().mean())
    shape = (int(stratum.max()) + 1, int(max(entry.max(), last.max())) + 2)

    def summed(month: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        return np.bincount(stratum * shape[1] + month, amounts, shape[0] * shape[1]).reshape(shape)

    unlived = 0.5 * half_last * (exits & ~stops)
    exposed = still_in(summed(entry + 1, weight * enters), summed(last, weight * exits)) - summed(
        last, weight * unlived
    )
    q = np.minimum(divide(summed(last, weight * stops), exposed), 1)

    def lived(monthly: np.ndarray) -> np.ndarray:
        so_far = monthly.cumsum(axis=1)
        return so_far[stratum, last] - so_far[stratum, entry] - unlived * monthly[stratum, last]

    square = weight if "n" in rows else weight**2
    return rows.with_columns(
        observed=weight * stops, expected=weight * lived(q), variance=square * lived(q * (1 - q))
    )
