"""A study's relative risks: wiring its intervals and dimensions to the model."""

import numpy as np
import polars as pl

from fplife.flows.groups import split_by
from fplife.flows.steps import Steps
from fplife.schemas.checks import Check, note
from fplife.schemas.errors import InputError, suggest
from fplife.schemas.vocabulary import ALL
from fplife.transforms import dimensions
from fplife.transforms.causes import ANY
from fplife.transforms.curves import statistic
from fplife.transforms.relative_risks import relative_risks
from fplife.transforms.sample_design import SampleDesign
from fplife.transforms.tabulation import Tabulation


def risk_model(steps: Steps) -> tuple[list[pl.DataFrame], list[Check]]:
    """The model of the first scope."""
    settings, asked = steps.settings, steps.settings.relative_risks
    if asked is None:
        return [], []
    scope = settings.scopes[0]
    causes, intervals = steps.causes[scope], steps.intervals[scope].frame
    for what, value, known in (
        ("cause", asked.cause, [ANY, *causes.names, *causes.sets]),
        ("method", asked.method, settings.method_rows),
    ):
        if value not in known:
            raise InputError(
                f'relative_risks.{what}: "{value}" is not a {what} of this study. {suggest(value, known)}'
            )
    if steps.histories.tallies is None:
        intervals = intervals.filter(pl.col("weight") > 0)
    if asked.method != ALL:
        intervals = intervals.filter(pl.col("method").is_in(settings.method_rows[asked.method]))
    terms = list(dict.fromkeys(asked.terms or ["method", *settings.dimension_names]))
    if intervals.is_empty():
        return [], [note("relative risks", "No interval enters the model of relative risks.")]
    values = dict(
        steps.categories(intervals, split_by(settings, [[name] for name in terms if name != "method"]))
    )
    values["method"] = dimensions.as_categories("method", intervals["method"], list(settings.method_rows))
    pattern = dimensions.crossed(terms, values, intervals.height)
    pooled = intervals.with_columns(method=pl.lit(None, intervals.schema["method"]))
    tables = Tabulation(steps.db, pooled, pattern, (scope, ALL), causes, settings)
    patterns = pl.DataFrame({name: values[name] for name in terms})[pattern.arg_unique()].sort(
        pattern.unique(maintain_order=True)
    )
    sample = None if steps.histories.tallies is not None else SampleDesign.of(steps.histories.people)
    own = np.array(statistic("net", asked.cause, causes).outcomes)
    table, checks = relative_risks(tables, patterns, own, sample)
    return [
        table.with_columns(scope=pl.lit(scope), method=pl.lit(asked.method), cause=pl.lit(asked.cause))
    ], checks
