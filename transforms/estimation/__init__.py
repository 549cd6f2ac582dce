"""Intervals to monthly counts, and the estimator that works on those: curves, variance and limits."""

from dataclasses import dataclass

import duckdb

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
    variance: Variance
    checks: list[Check]
    accounts: list[Account]


def counts_of(intervals: Intervals, db: duckdb.DuckDBPyConnection) -> Counts:
    """Settings that the counts cannot serve are refused here, so that no table does so later."""
    histories, settings = intervals.histories, intervals.histories.settings
    groups = [
        GroupCounts(db, each.frame, category, (scope, dimension), each.causes, settings)
        for scope, each in intervals.scopes.items()
        if each.frame.height
        for dimension, category in categories(each.frame, histories, settings.dimensions)
    ]
    for name in settings.references:
        if name not in (known := ["method", *settings.dimensions, *settings.dimension_names]):
            raise InputError(f'references: "{name}" is not in `by`. {suggest(name, known)}')
    for tables in groups if settings.references else ():
        next(pairs(tables), None)
    design = SampleDesign.of(histories.people) if settings.variance in ("design", "brr") else None
    if groups and design and settings.variance == "brr":
        design.require_pairs()
    notes = [note("standardized", describe_weights(each)) for each in to_standardize(groups)]
    return Counts(groups, Variance(settings, design), intervals.checks + notes, intervals.accounts)
