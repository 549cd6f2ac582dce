"""The tables that are worked out group by group from histories."""

from collections.abc import Iterator

import polars as pl

from fplife.flows.steps import Steps
from fplife.schemas.study import Settings
from fplife.schemas.vocabulary import ALL
from fplife.transforms import after_stopping, prevalence
from fplife.transforms.histories import DIMENSION, is_method
from fplife.transforms.visits.activity import activity


def split_by(settings: Settings, by: list[list[str]]) -> Settings:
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
    for name, category in steps.categories(uses, split_by(steps.settings, by)) if uses.height else ():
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
    for names, group in _groups(steps, spans, split_by(settings, by)):
        for frame in prevalence.prevalence(group, methods, steps.variance.design, settings):
            yield frame.with_columns(*names, population=pl.lit(population))


def after_stopping_frames(steps: Steps) -> Iterator[pl.DataFrame]:
    if steps.histories.dated:
        stops = after_stopping.sequels(steps.db, steps.histories, steps.settings)
        for names, group in _groups(steps, stops, steps.settings):
            yield after_stopping.after_stopping(group, steps.variance.design, steps.settings).with_columns(
                names
            )
