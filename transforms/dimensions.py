"""The category of each episode in each dimension: read from the records, or worked out as at its start."""

import re
from collections.abc import Callable, Mapping, Sequence

import polars as pl

from fplife.schemas.checks import Check, warning
from fplife.schemas.errors import InputError
from fplife.schemas.limits import MAX_CATEGORIES
from fplife.schemas.study import Settings
from fplife.schemas.vocabulary import ALL, CROSSING, INDETERMINATE, MISSING_CATEGORY
from fplife.transforms.clock import century_month
from fplife.transforms.histories import DIMENSION, Histories
from fplife.transforms.intention import intention
from fplife.transforms.parity import parity, relative_age

_MANY_CATEGORIES = 50

# Takes rows with episode, person and start_date. Returns None where the input lacks what it needs.
Derivation = Callable[[pl.DataFrame, Histories, Settings], pl.Series | None]


def recorded(column: str, starts: pl.DataFrame, histories: Histories) -> pl.Series | None:
    if histories.tallies is not None:
        return starts.get_column(column, default=None)
    if column in histories.episodes:
        return histories.episodes[column].gather(starts["episode"])
    if column in histories.people:
        return histories.of_people(column, starts["person"])
    return None


def age_in_months(born: pl.Expr, day: pl.Expr) -> pl.Expr:
    return century_month(day) - century_month(born) - (day.dt.day() < born.dt.day()).cast(pl.Int32)


def _age_group(starts: pl.DataFrame, histories: Histories, _: Settings) -> pl.Series | None:
    born, stated = recorded("birth_date", starts, histories), recorded("age", starts, histories)
    ages = (
        []
        if born is None or not _has_starts(histories)
        else [age_in_months(pl.lit(born), pl.col("start_date")) // 12]
    )
    ages += [] if stated is None else [pl.lit(stated).floor().cast(pl.Int32)]
    if not ages:
        return None
    bands = {low // 5: f"{low}-{low + 4}" for low in range(0, 120, 5)}
    return starts.select((pl.coalesce(ages) // 5).replace_strict(bands, default=None)).to_series()


def _has_starts(histories: Histories) -> bool:
    return histories.dated or "start_given" in histories.episodes


def _start_year(starts: pl.DataFrame, histories: Histories, _: Settings) -> pl.Series | None:
    return starts["start_date"].dt.year() if _has_starts(histories) else None


def _start_quarter(starts: pl.DataFrame, histories: Histories, _: Settings) -> pl.Series | None:
    if not _has_starts(histories):
        return None
    start = pl.col("start_date")
    return starts.select(pl.format("{}-Q{}", start.dt.year(), start.dt.quarter())).to_series()


def _product(starts: pl.DataFrame, histories: Histories, _: Settings) -> pl.Series | None:
    product = recorded("product", starts, histories)
    return recorded("state", starts, histories) if product is None else product


def _source(starts: pl.DataFrame, histories: Histories, _: Settings) -> pl.Series | None:
    return recorded("file", starts, histories)


# Each with what it needs, for the message when that is missing.
DERIVED: dict[str, tuple[Derivation, str]] = {
    "age_group": (_age_group, "a birth_date or age column"),
    "start_year": (_start_year, "start dates"),
    "start_quarter": (_start_quarter, "start dates"),
    "parity": (parity, "birth histories (b3 in a DHS survey) or a parity column"),
    "relative_age": (relative_age, "birth dates and birth histories (v011 and b3 in a DHS survey)"),
    "intention": (
        intention,
        "the wantedness of pregnancies (b3, m10, v225 and v605 in a DHS survey) or an intention column",
    ),
    "product": (_product, "a method column"),
    "source": (_source, "files"),
}


def dimension_values(name: str, starts: pl.DataFrame, histories: Histories, settings: Settings) -> pl.Series:
    values = recorded(DIMENSION + name, starts, histories)
    if values is None:
        derive, needs = DERIVED[name]
        values = derive(starts, histories, settings)
        if values is None:
            raise InputError(
                f"The dimension {name} needs {needs}, which this input lacks. Remove it from `by`."
            )
    return values


def unclassed_failures(uses: pl.DataFrame, histories: Histories, settings: Settings) -> list[Check]:
    failures = uses.filter(reason="failure")
    unclassed = (
        dimension_values("intention", failures, histories, settings).cast(pl.String) == INDETERMINATE
    ).sum()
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
