"""The category of each episode in each dimension."""

import re
from collections.abc import Iterator, Mapping, Sequence

import polars as pl

from fplife.schemas.checks import Check, warning
from fplife.schemas.errors import InputError
from fplife.schemas.limits import MAX_CATEGORIES
from fplife.schemas.vocabulary import ALL, CROSSING, INDETERMINATE, MISSING_CATEGORY
from fplife.transforms.histories import Histories
from fplife.transforms.histories.derived import dimension_values

_MANY_CATEGORIES = 50


def unclassed_failures(uses: pl.DataFrame, histories: Histories) -> list[Check]:
    failures = uses.filter(reason="failure")
    unclassed = (dimension_values("intention", failures, histories).cast(pl.String) == INDETERMINATE).sum()
    detail = (
        f"{unclassed:,} of {failures.height:,} failures could not be classed as delay or prevent, as happens when "
        "a pregnancy's wantedness was not asked. The failure rates of those two are lower for it."
    )
    return [warning("unclassed failures", detail)] if unclassed else []


def as_categories(name: str, values: pl.Series, order: Sequence[str] = ()) -> pl.Series:
    """An enum of the values present: first those in `order`, then the rest as a person would sort them."""
    text = values.cast(pl.String).fill_null(MISSING_CATEGORY)
    present = text.unique()
    refuse_too_many(name, present.len())
    rank = {label: position for position, label in enumerate(order)}

    def position(label: str) -> tuple[bool, int, list[tuple[int, str]], str]:
        parts = [
            (int(p), "") if p.isdecimal() else (-1, p) for p in re.split(r"(\d{1,18})", label.casefold())
        ]
        return label == MISSING_CATEGORY, rank.get(label, len(rank)), parts, label

    return text.cast(pl.Enum(sorted(present, key=position)))


def crossed(names: Sequence[str], categories: Mapping[str, pl.Series], rows: int) -> pl.Series:
    """The enum for a crossing of single dimensions; of none, it is `all`."""
    if not names:
        return pl.repeat(ALL, rows, dtype=pl.Enum([ALL]), eager=True)
    if len(names) == 1:
        return categories[names[0]]
    parts = pl.DataFrame([categories[name].alias(str(n)) for n, name in enumerate(names)])
    label = pl.concat_str([pl.col(column).cast(pl.String) for column in parts.columns], separator=CROSSING)
    present = parts.unique().sort(parts.columns).select(label).to_series().unique(maintain_order=True)
    refuse_too_many(CROSSING.join(names), present.len())
    return parts.select(label.cast(pl.Enum(present))).to_series()


def refuse_too_many(name: str, categories: int) -> None:
    if categories > MAX_CATEGORIES:
        raise InputError(
            f"The dimension {name} has {categories:,} categories, and the limit is {MAX_CATEGORIES:,}. "
            "Split by a coarser column."
        )


def refuse_if_personal(name: str, category: pl.Series, person: pl.Series) -> None:
    """Categories are stored and shown, so a column that tells people apart must not become one."""
    categories = len(category.dtype.categories)  # type: ignore[attr-defined]
    if categories < _MANY_CATEGORIES:
        return
    if 2 * categories > person.filter(category.cast(pl.String) != MISSING_CATEGORY).n_unique():
        raise InputError(
            f"The dimension {name} has a category for nearly every person, so its tables would identify them. "
            "Split by a coarser column."
        )


def categories(
    starts: pl.DataFrame, histories: Histories, dimensions: Mapping[str, Sequence[str]]
) -> Iterator[tuple[str, pl.Series]]:
    """Each dimension's name, and the category of each of `starts` (episode, person, start_date)."""
    single = {
        name: as_categories(
            name, dimension_values(name, starts, histories), histories.category_orders.get(name, ())
        )
        for name in dict.fromkeys(name for names in dimensions.values() for name in names)
    }
    for name, category in single.items() if "person" in starts else ():
        refuse_if_personal(name, category, starts["person"])
    for dimension, names in dimensions.items():
        yield dimension, crossed(names, single, starts.height)


def by_category(
    rows: pl.DataFrame, histories: Histories, dimensions: Mapping[str, Sequence[str]]
) -> Iterator[tuple[list[pl.Expr], pl.DataFrame]]:
    """Each category's rows, after the columns that name it. A weight of zero is no say, so it is not counted."""
    rows = rows.filter(pl.col("weight") > 0)
    for dimension, category in categories(rows, histories, dimensions) if rows.height else ():
        parts = rows.with_columns(category=category).partition_by("category", as_dict=True, include_key=False)
        for name in category.dtype.categories:  # type: ignore[attr-defined]
            yield [pl.lit(dimension).alias("dimension"), pl.lit(name).alias("category")], parts[name,]
