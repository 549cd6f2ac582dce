"""Intervals to monthly counts, and the estimator that works on those: curves, variance and limits."""

from dataclasses import dataclass

import duckdb
import polars as pl

from fplife.schemas.checks import Account, Check, note
from fplife.schemas.errors import InputError, suggest
from fplife.transforms.estimation.contrasts import pairs
from fplife.transforms.estimation.group_counts import GroupCounts
from fplife.transforms.estimation.sample_design import SampleDesign
from fplife.transforms.estimation.standardization import describe_weights, to_standardize
from fplife.transforms.estimation.variance import Variance
from fplife.transforms.intervals import Intervals
from fplife.transforms.intervals.dimensions import categories


@dataclass(frozen=True)
class Counts:
    groups: list[GroupCounts]
    # The same groups with failures that ended in abortion counted apart, under `abortions_reported`.
    corrected: list[GroupCounts]
    variance: Variance
    # scope, method, dimension, category, and `supplied_days`: how long most starters' first supply lasts.
    first_supplies: pl.DataFrame
    checks: list[Check]
    accounts: list[Account]


def counts_of(intervals: Intervals, db: duckdb.DuckDBPyConnection) -> Counts:
    """Settings that the counts cannot serve are refused here, so that no table does so later."""
    histories, settings = intervals.histories, intervals.histories.settings
    groups, corrected, supplies = [], [], []
    for scope, each in intervals.scopes.items():
        for dimension, category in (
            categories(each.frame, histories, settings.dimensions) if each.frame.height else ()
        ):
            groups.append(GroupCounts(db, each.frame, category, (scope, dimension), each.causes, settings))
            if apart := intervals.abortions_apart.get(scope):
                corrected.append(
                    GroupCounts(db, apart.frame, category, (scope, dimension), apart.causes, settings)
                )
            if "first_supply_days" in histories.episodes:
                days = histories.episodes["first_supply_days"].gather(each.frame["episode"])
                medians = (
                    pl.DataFrame(
                        {"method": each.frame["method"], "category": category, "supplied_days": days}
                    )
                    .drop_nulls()
                    .group_by("method", "category")
                    .median()
                )
                supplies.append(
                    medians.cast({"method": pl.String, "category": pl.String}).with_columns(
                        scope=pl.lit(scope), dimension=pl.lit(dimension)
                    )
                )
    for name in settings.references:
        if name not in (known := ["method", *settings.dimensions, *settings.dimension_names]):
            raise InputError(f'references: "{name}" is not in `by`. {suggest(name, known)}')
    for tables in groups if settings.references else ():
        next(pairs(tables), None)
    design = SampleDesign.of(histories.people) if settings.variance in ("design", "brr") else None
    if groups and design and settings.variance == "brr":
        design.require_pairs()
    notes = [note("standardized", describe_weights(each)) for each in to_standardize(groups)]
    return Counts(
        groups,
        corrected,
        Variance(settings, design),
        pl.concat(supplies) if supplies else pl.DataFrame(),
        intervals.checks + notes,
        intervals.accounts,
    )
