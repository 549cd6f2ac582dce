"""The built-in expectations: on a batch's profile, on its records, and on each published table."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl

from fplife.flows.analysis.validator import load_in_background as load_in_background
from fplife.flows.analysis.validator import verdicts
from fplife.schemas.checks import Check
from fplife.schemas.errors import InputError, NothingYet
from fplife.schemas.expectations import OUR_FAULT, RECORDS, SUITE
from fplife.schemas.laws import laws_of, laws_of_records

Profile = Mapping[str, float | None]


def evaluate(figures: Profile) -> list[Check]:
    applicable = {each.figure: each for each in SUITE if figures.get(each.figure) is not None}
    found = verdicts(
        pl.DataFrame({figure: [figures[figure]] for figure in applicable}).cast(pl.Float64),
        [
            ("expect_column_max_to_be_between", {"column": f, "min_value": each.low, "max_value": each.high})
            for f, each in applicable.items()
        ],
    )
    return [
        Check(
            each.name,
            each.severity,
            bool(met),
            each.finding.format(figures[f]) + ("" if met else f" {each.remedy}"),
        )
        for (f, each), (met, _) in zip(applicable.items(), found, strict=True)
    ]


def scanned(table: pl.DataFrame | Path) -> pl.LazyFrame:
    return pl.scan_parquet(table, glob=False) if isinstance(table, Path) else table.lazy()


def evaluate_tables(tables: Mapping[str, pl.DataFrame | Path]) -> list[Check]:
    """A check for each law that is broken, and one for all the tables that keep theirs."""
    broken, sound, kept = [], [], 0
    for name, table in tables.items():
        laws = list(laws_of_records() if name == RECORDS else laws_of(name))
        frame = scanned(table).select(**{law.says: law.values for law in laws}).collect()
        if frame.is_empty():
            continue
        found = verdicts(frame, [(law.kind, {"column": law.says, **law.arguments}) for law in laws])
        failures = [
            Check(
                f"{name}: {law.says}",
                "error",
                False,
                f"In {name}, it should hold that {law.says}, but "
                + (f"{rows:,} of {frame.height:,} rows break that" if rows else "that could not be checked")
                + f". {OUR_FAULT}",
            )
            for law, (met, rows) in zip(laws, found, strict=True)
            if not met
        ]
        broken += failures
        if not failures:
            sound.append(name)
            kept += len(laws)
    detail = (
        f"All {kept} expectations on keys, counts, proportions, limits and flags hold in {', '.join(sound)}."
    )
    return broken + [Check("tables are sound", "error", True, detail)] * bool(sound)


def refuse_on_error(checks: list[Check], place: str) -> None:
    failed = [check for check in checks if check.severity == "error" and not check.passed]
    if failed:
        raise (NothingYet if failed[0].name == "intervals" else InputError)(
            f'{place}: the check "{failed[0].name}" failed, so nothing was published. {failed[0].detail}'
        )
