"""The format that the first release's manual wrote out. It must never need a change."""

import polars as pl

from fplife.schemas.contracts import Rule
from fplife.transforms.formats import general
from fplife.transforms.formats.spec import Field, Format, Validated
from fplife.transforms.gaps import followed_by
from fplife.transforms.histories import STATE, Histories


def _histories(validated: Validated) -> Histories:
    rows, subjects = general.with_person(validated.good)
    rows, close = rows.sort("person"), pl.lit(validated.as_of)
    removed = (pl.col("taken_out") <= close).fill_null(False)
    uses = rows.filter(pl.col("put_in") <= close).select(
        "person",
        state=pl.lit("implant", STATE),
        start_date="put_in",
        end_date=pl.min_horizontal("taken_out", close),
        ended=removed,
        reason=pl.when(removed).then(pl.lit("unknown", pl.Categorical)),
    )
    return Histories(
        people=general.people_of(rows, subjects).with_columns(observed_to=close),
        episodes=followed_by(uses, pl.lit("none"), close),
        shows_failures=False,
    )


FORMAT = Format(
    name="implant_log",
    title="a log of implants",
    fields={
        "subject_id": Field("id", ["client"], required=True),
        "put_in": Field("date", required=True),
        "taken_out": Field("date", required=True),
    },
    convention="tietze",
    rules=lambda records: [
        *general.identified(records),
        general.present("put_in"),
        Rule("subject_id", "is repeated", pl.col("subject_id").is_unique()),
        Rule("taken_out", "is before put_in", pl.col("taken_out") >= pl.col("put_in")),
    ],
    latest_date=lambda records: records.select(pl.max_horizontal("put_in", "taken_out").max()).item(),
    build=_histories,
)
