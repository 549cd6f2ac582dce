"""Public files from 2015 on. They give the interview and the calendar in months, but pregnancies in years."""

import polars as pl

from fplife.schemas.checks import Check, warning
from fplife.schemas.fields import FILE
from fplife.transforms.formats.nsfg.pregnancies import CURRENT, with_respondents

_YEARS = (1950, 2100)


def files_in_years(records: pl.DataFrame) -> list[str]:
    shares = records.group_by(FILE, maintain_order=True).agg(pl.col("datecon").is_between(*_YEARS).mean())
    return shares.filter(pl.col("datecon") > 0.5)[FILE].cast(pl.String).to_list()


def withheld(files: list[str]) -> Check:
    detail = (
        f"{', '.join(files)}: pregnancies are dated only by year, as in the public files from 2015 on, so this "
        "run gives only rates for all causes together. Failure, other reasons, parity, intention and unions are "
        "withheld, and use reported during a pregnancy counts as use. The months are in NCHS's restricted files."
    )
    return warning("pregnancies", detail)


def earliest_ends(records: pl.DataFrame, women: pl.DataFrame) -> pl.DataFrame:
    """`person`, and as `last_month` the earliest century-month in which each pregnancy can have ended."""

    joined = with_respondents(records, women, "cmintvw")
    ended = pl.coalesce(pl.when(pl.col(name) <= _YEARS[1]).then(name) for name in ("datend", "datecon"))
    month = pl.when(ended >= _YEARS[0]).then((ended - 1900) * 12 + 1).otherwise(ended)
    last_month = pl.when(pl.col("outcome") == CURRENT).then(pl.col("cmintvw") + 1).otherwise(month)
    return joined.select("person", last_month=last_month.cast(pl.Int32)).drop_nulls()
