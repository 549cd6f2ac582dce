"""Allowing for chance, and for the number of looks."""

from statistics import NormalDist

import polars as pl

# For each trace. There are some twenty, and a sound register should set off none.
_FALSE_ALARMS = 0.001


def limit(looks: int = 1) -> float:
    return NormalDist().inv_cdf(1 - _FALSE_ALARMS / max(looks, 1))


def excess(observed: pl.Expr, expected: pl.Expr) -> pl.Expr:
    """How far a count is above what was expected, in standard errors."""
    seen, usual = observed.cast(pl.Float64), pl.max_horizontal(expected, 0.2)
    deviance = 2 * (pl.when(seen > 0).then(seen * (seen / usual).log()).otherwise(0) - (seen - usual))
    return (seen - usual).sign() * deviance.clip(lower_bound=0).sqrt()


def outnumbers(one: pl.Expr, other: pl.Expr, times: float | pl.Expr = 1) -> pl.Expr:
    """How far one count is above so many times another that is as much subject to chance, in standard errors."""
    first, second = one.cast(pl.Float64), other.cast(pl.Float64)
    return ((first - times * second) / (times * (first + second)).sqrt()).fill_nan(0)


def beyond_chance(z: pl.Expr) -> pl.Expr:
    """For the rows of `by_place`: the whole register is one look, and its facilities and files are many."""
    whole = pl.col("facility").is_null() & pl.col("file").is_null()
    looks = pl.when(whole).then(whole.sum()).otherwise((~whole).sum() * 2).cast(pl.Float64)
    # Close to the normal quantile, from one look to millions.
    return z > (limit() ** 2 + 1.9 * looks.log()).sqrt()
