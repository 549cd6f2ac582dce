"""The tables that are worked out group by group from histories, and the model across groups."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from fplife.flows.steps import Steps
from fplife.schemas.checks import Check, note
from fplife.schemas.errors import InputError, suggest
from fplife.schemas.study import Settings
from fplife.schemas.vocabulary import ALL
from fplife.transforms import after_stopping, dimensions, prevalence
from fplife.transforms.causes import ANY
from fplife.transforms.curves import statistic
from fplife.transforms.histories import DIMENSION, is_method
from fplife.transforms.relative_risks import relative_risks
from fplife.transforms.sample_design import SampleDesign
from fplife.transforms.tabulation import Tabulation
from fplife.transforms.visits.activity import activity


def _split_by(settings: Settings, by: list[list[str]]) -> Settings:
    return settings.model_copy(update={"by": by, "standardize": None, "relative_risks": None})


def _groups(
    steps: Steps, rows: pl.DataFrame, settings: Settings
) -> Iterator[tuple[list[pl.Expr], pl.DataFrame]]:
    """Each category's rows, after the columns that name it. A weight of zero is no say, so it is not counted."""
    rows = rows.filter(pl.col("weight") > 0)
    for dimension, category in steps.categories(rows, settings) if rows.height else ():
        parts = rows.with_columns(category=category).partition_by("category", as_dict=True, include_key=False)
        for name in category.dtype.categories:  # type: ignore[attr-defined]
            yield [pl.lit(dimension).alias("dimension"), pl.lit(name).alias("category")], parts[name,]


def activity_frames(steps: Steps) -> Iterator[pl.DataFrame]:
    episodes = steps.histories.episodes
    if not steps.histories.lapses or steps.as_of is None:
        return
    uses = episodes.with_row_index("episode").filter(is_method(pl.col("state")))
    by = [["facility"]] * (DIMENSION + "facility" in episodes) + steps.settings.by
    for name, category in steps.categories(uses, _split_by(steps.settings, by)) if uses.height else ():
        yield activity(steps.db, uses, category, steps.as_of, steps.settings).with_columns(
            dimension=pl.lit(name)
        )


def prevalence_frames(steps: Steps) -> Iterator[pl.DataFrame]:
    histories, settings = steps.histories, steps.settings
    if not histories.dated or steps.as_of is None:
        return
    by = [names for names in settings.by if set(names).isdisjoint(prevalence.OF_USE_ONLY)]
    spans = prevalence.monthly_spans(histories, steps.as_of, by_age=any("age_group" in names for names in by))
    used = set(histories.episodes["state"].unique())
    methods = [
        name for name, members in settings.method_rows.items() if name == ALL or not used.isdisjoint(members)
    ]
    population = "all women" if steps.format.monthly else "people in the records"
    population = "ever-married women" if histories.ever_married_only else population
    for names, group in _groups(steps, spans, _split_by(settings, by)):
        for frame in prevalence.prevalence(group, methods, steps.variance.design, settings):
            yield frame.with_columns(*names, population=pl.lit(population))


def after_stopping_frames(steps: Steps) -> Iterator[pl.DataFrame]:
    if steps.histories.dated:
        stops = after_stopping.sequels(steps.db, steps.histories, steps.settings)
        for names, group in _groups(steps, stops, steps.settings):
            yield after_stopping.after_stopping(group, steps.variance.design, steps.settings).with_columns(
                names
            )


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
        steps.categories(intervals, _split_by(settings, [[name] for name in terms if name != "method"]))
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
