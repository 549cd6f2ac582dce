"""The columns and codes of the National Survey of Family Growth, in its 2002 layout and that of 2011 onward."""

import re
from collections.abc import Sequence

import polars as pl

from fplife.schemas.fields import Field
from fplife.schemas.names import name_key
from fplife.schemas.study import Source
from fplife.transforms.histories.clock import LAST_CENTURY_MONTH

JANUARY_1999 = 1189
# Dates from here up stand for "not known".
NO_DATE = 9997
MENTIONS = 4
YES, NO = 1, 5
STERILE = "sterile"
# The month before's method, to the end of the year.
SAME_ALL_YEAR = 55
STATES = {
    1: "none", 3: "pill", 4: "condom", 5: "male_sterilization", 6: "female_sterilization", 7: "withdrawal",
    8: "injectable", 24: "injectable", 9: "implant", 10: "rhythm", 11: "rhythm", 12: "diaphragm",
    16: "diaphragm", 13: "female_condom", 14: "spermicide", 15: "spermicide", 17: "spermicide",
    18: "spermicide", 19: "iud", 20: "emergency", 21: "other_modern", 22: STERILE, 23: STERILE, 25: "patch",
    26: "ring", 97: "unknown", 98: "unknown", 99: "unknown",
}  # fmt: skip

FIELDS = {
    "subject_id": Field("id", ["caseid"], required=True),
    "cmintvw": Field("number", required=True),
    "cmbirth": Field("number", personal=True),
    "cmdatbgn": Field("number", ["cmdatbegin"]),
    **dict.fromkeys(("cmjan3yr", "cmstrtmc", "cmfirsm", "pregnum"), Field("number")),
    **dict.fromkeys(
        ("rwant", "probwant"), Field("number", needed=lambda settings: settings.needs_wantedness)
    ),
    "stratum": Field("id", ["sest", "vest", "stratum"]),
    "cluster": Field("id", ["secu_r", "secu", "vecl", "cluster"]),
}
PREGNANCY_FIELDS = {
    "caseid": Field("id", required=True),
    **dict.fromkeys(("datecon", "datend", "outcome"), Field("number", required=True)),
    **dict.fromkeys(("wantresp", "stopduse", "whystopd", "nbrnaliv"), Field("number")),
}
METHOD, SEX = "method ", "sex "
_UNION_COLUMN = re.compile(r"(mardat|mardis|cmpmcohx|cmcohstx|cmstpcohx|cmstrthp)0?(\d?)")


def numbered_fields(headers: Sequence[str], _: Source) -> dict[str, Field]:
    """Months count from 0, whichever layout the headers have."""
    keys = (
        {name_key(header): header for header in headers}
        if any(h.lower() == "cmintvw" for h in headers)
        else {}
    )
    weights = [header for key, header in keys.items() if re.fullmatch(r"wgt(\d{8}|q1q16)", key)]
    fields = {"weight": Field("number", ["finalwgt", *weights, "weight"])} if keys else {}
    for key, header in keys.items():
        if found := re.fullmatch(r"methhist(\d\d)([1-4])", key):
            fields[f"{METHOD}{int(found[1]) - 1} {found[2]}"] = Field("number", [header])
        elif found := re.fullmatch(r"methx(\d{1,3})", key):
            month, mention = divmod(int(found[1]) - 1, MENTIONS)
            fields[f"{METHOD}{month} {mention + 1}"] = Field("number", [header])
        elif found := re.fullmatch(r"monsx(\d*)", key):
            number = int(found[1] or 1)
            month = number - (JANUARY_1999 if number >= JANUARY_1999 else 1)
            fields[f"{SEX}{month}"] = Field("number", [header], needed=lambda s: s.skip_months_without_sex)
        elif found := _UNION_COLUMN.fullmatch(key):
            fields[f"{found[1]} {found[2] or 1}"] = Field(
                "number", [header], personal=True, needed=lambda s: s.needs_unions
            )
    return fields


def month_in(column: str) -> pl.Expr:
    return pl.when(pl.col(column).is_between(1, LAST_CENTURY_MONTH)).then(column).cast(pl.Int32)
