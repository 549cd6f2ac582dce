"""A sample is one survey round in one place. Identifiers, clusters and strata nest in it."""

from collections.abc import Sequence
from pathlib import PurePath

import polars as pl

from fplife.schemas.fields import FILE, Field

SAMPLE = "survey"
FIELDS = {name: Field("label", shared=True) for name in ("sample", "country")}
# Fieldwork can take a year, but the next round's calendar starts later still.
_MONTHS_BETWEEN_STARTS = 6


def named_by(records: pl.DataFrame) -> list[pl.Expr]:
    """The column that says which sample a row is from, if one does."""
    return [pl.col(name) for name in FIELDS if name in records and records[name].count()][:1]


def with_samples(
    records: pl.DataFrame,
    file: str,
    places: Sequence[pl.Expr],
    start: pl.Expr | None = None,
    fewest: int = 1,
    *,
    dated: bool = False,
) -> pl.DataFrame:
    """Adds each row's sample, by name. Within a place, a new round begins where the calendars `start` later and
    their interviews follow all earlier ones. A round is named with its year if it is `dated`, or has to be."""
    keys = records.select(
        place=pl.concat_str(
            [each.cast(pl.String) for each in places] or [pl.col(FILE).cast(pl.String).str.head(0)],
            separator=" ",
            ignore_nulls=True,
        ),
        start=pl.lit(None, pl.Int32) if start is None else start.cast(pl.Int32, strict=False),
        interview=pl.lit(None, pl.Int32) if start is None else pl.col("interview"),
    )
    groups = (
        keys.group_by("place", "start")
        .agg(pl.len(), first=pl.min("interview"), last=pl.max("interview"))
        .sort("place", "start", nulls_last=True)
    )
    telling = pl.col("len") >= fewest
    opens = (
        telling
        & (pl.col("start") - pl.when(telling).then("start").forward_fill().shift(1) >= _MONTHS_BETWEEN_STARTS)
        & (pl.col("first") > pl.when(telling).then("last").cum_max().forward_fill().shift(1))
    )
    groups = groups.with_columns(round=opens.fill_null(False).cum_sum().over("place"))
    began = pl.col("first").filter(telling).min().over("place", "round") - 1
    year, several = 1900 + began // 12, pl.col("round").max().over("place") > 0
    shares_a_year = pl.col("round").n_unique().over("place", year) > 1
    when = (
        pl.when(shares_a_year)
        .then(pl.format("{}-{}", year, (began % 12 + 1).cast(pl.String).str.zfill(2)))
        .otherwise(year.cast(pl.String))
    )
    unnamed = pl.col("place") == ""
    place = pl.when(unnamed).then(pl.lit(PurePath(file).stem)).otherwise("place")
    name = pl.concat_str(
        place, pl.when(several | (~unnamed & dated)).then(when), separator=" ", ignore_nulls=True
    )
    groups = groups.select("place", "start", name.cast(pl.Categorical).alias(SAMPLE))
    if groups[SAMPLE].n_unique() == 1:
        return records.with_columns(pl.lit(groups[SAMPLE][0], pl.Categorical).alias(SAMPLE))
    return records.with_columns(
        keys.join(groups, on=["place", "start"], how="left", nulls_equal=True, maintain_order="left")[SAMPLE]
    )


def apart_by_file(records: pl.DataFrame) -> pl.DataFrame:
    """Each file's samples are its own, though another's may have the same name."""
    if records[FILE].n_unique() == 1:
        return records
    pairs = records.select(FILE, SAMPLE).unique()
    if not pairs[SAMPLE].is_duplicated().any():
        return records
    twice = pl.col(SAMPLE).is_in(pairs.filter(pl.col(SAMPLE).is_duplicated())[SAMPLE].implode())
    return records.with_columns(
        pl.when(twice)
        .then(pl.format("{} ({})", SAMPLE, FILE).cast(pl.Categorical))
        .otherwise(SAMPLE)
        .alias(SAMPLE)
    )


def nested(subject: pl.Expr, records: pl.DataFrame) -> pl.Expr:
    """An identifier, with what tells it from the same one in another sample."""
    files = records[FILE].n_unique()
    if SAMPLE in records and records[SAMPLE].n_unique() > files:
        return pl.format("{}: {}", SAMPLE, subject)
    return pl.format("{}: {}", FILE, subject) if files > 1 else subject
