"""What each row of a register supplied, and for how long."""

from collections.abc import Callable
from typing import Any

import polars as pl

from fplife.schemas.products import PRODUCTS, days_per_unit
from fplife.schemas.study import Settings
from fplife.transforms.histories import STATE
from fplife.transforms.histories.clock import days_between

PRODUCT = pl.Enum(list(PRODUCTS))
# Longer than any history, and small enough to add to a date.
FOREVER_DAYS = 100_000
_FURTHEST_APPOINTMENT_DAYS = 730


def of_product(value: Callable[[str], Any], kind: Any) -> pl.Expr:
    return pl.lit(pl.Series([value(name) for name in PRODUCTS], dtype=kind)).gather(
        pl.col("product").to_physical()
    )


def supply_is(*kinds: str) -> pl.Expr:
    return of_product(lambda name: PRODUCTS[name].supply in kinds, pl.Boolean)


def _usual_days(name: str, settings: Settings) -> float:
    """What a supply without a quantity lasts. A register that counts tablets still hands out whole cycles."""
    product, per_unit = PRODUCTS[name], days_per_unit(name, settings.days_per_unit)
    if product.supply == "stock" and not 0.5 < per_unit / product.days_per_unit < 2:
        per_unit = product.days_per_unit
    return product.usual_units * per_unit or FOREVER_DAYS


def with_supplies(records: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """Adds `state`, the product's method; `gives`, whether the row supplies it; `supply_days`; `stocks`,
    whether those add to what she still has; `short_acting`; and `assumed`, whether it lacks a quantity."""
    quantity = pl.col("quantity")
    records = records.with_columns(
        state=of_product(lambda name: PRODUCTS[name].method, STATE),
        gives=(pl.col("action") == "given") & pl.col("product").is_not_null() & quantity.ne_missing(0),
    ).with_columns(short_acting=pl.col("gives") & supply_is("stock", "dose"))
    assumed = pl.col("short_acting") & quantity.is_null()
    to_appointment = days_between(pl.col("visit_date"), pl.col("next_visit_date"))
    by_appointment = (assumed & to_appointment.is_between(1, _FURTHEST_APPOINTMENT_DAYS)).fill_null(False)
    per_unit = of_product(
        lambda name: days_per_unit(name, settings.days_per_unit) or FOREVER_DAYS, pl.Float64
    )
    usual_days = of_product(lambda name: _usual_days(name, settings), pl.Float64)
    days = (
        pl.when(by_appointment)
        .then(to_appointment)
        .when(pl.col("short_acting") & ~assumed)
        .then(quantity * per_unit)
        .otherwise(usual_days)
    )
    return records.with_columns(
        assumed=assumed,
        by_appointment=by_appointment,
        supply_days=(days + 0.5).floor().clip(0, FOREVER_DAYS).cast(pl.Int32),
        stocks=supply_is("stock") & ~by_appointment,
    )
