"""What must hold in the records and in each published table, worked out from the table's definition."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import polars as pl

from fplife.schemas.fields import FILE, ROW
from fplife.schemas.tables import COUNT, ESTIMATE, KEYS, REAL, published

_ROUNDING = 1e-6
_BETWEEN, _FILLED = "expect_column_values_to_be_between", "expect_column_values_to_not_be_null"
_UNIQUE = "expect_column_values_to_be_unique"
# A row is told from the others by those of these columns that its table has.
_KEYS = {
    *KEYS,
    *("measure", "cause", "month", "calendar_month", "contrast", "reference", "statistic", "origin"),
    *("destination", "state", "path", "status", "reason", "cohort", "quarter", "threshold"),
}
# Tables whose rows are a list, in which two may be alike, and the columns that each row must have.
_LISTS = {
    "alerts": ("method", "dimension", "category", "kind", "message"),
    "drifts": ("method", "dimension", "category", "calendar_month"),
    "inputs": ("name",),
    "checks": ("name", "severity", "result", "detail"),
    "exclusions": ("rule", "unit", "kind", "scope", "step"),
    "episodes": ("state",),
    "intervals": ("scope", "method", "entry_month", "exit_month"),
    "rejected_rows": ("file", "row", "rule"),
}
_BLANK_KEYS = {
    "comparisons": ("scope", "cause", "origin", "destination", "month"),
    "volumes": ("calendar_month",),
}
_PROPORTIONS = {"q", "continuation", "step", "landmark", "share", "p_value", "p_e", "p_c", "p_u", "c"}
_SIGNED = {"difference", "p_d", "p_n", "ci_low", "ci_high", "estimate"}
# What `ci_low` and `ci_high` are the limits of: the first of these that the table has.
_ESTIMATES = ("difference", "estimate", "continuation", "expected_months", "ratio")
# Columns whose comment lists every value.
_FLAGS = ("flag", "severity", "unit")


class Law(NamedTuple):
    """An expectation on `values`, which has one value for each row, however many columns it is about."""

    says: str
    values: pl.Expr
    kind: str
    arguments: Mapping[str, Any] = {}

    def telling(self, values: pl.Series) -> pl.Series:
        """A few of the values, which meet the expectation only if all do."""
        if self.kind == _BETWEEN:
            return pl.Series([values.min(), values.max()], dtype=pl.Float64, strict=False)
        if self.kind == _UNIQUE:
            return values.clear(1) if values.n_unique() == len(values) else values
        return values.unique()


def _filled(says: str, names: list[str]) -> Law:
    return Law(
        says, pl.when(pl.all_horizontal(pl.col(names).is_not_null())).then(pl.lit(0, pl.Int8)), _FILLED
    )


def laws_of_records() -> Iterator[Law]:
    """Rows that broke a rule are among them, so little else holds in all."""
    yield _filled("every row can be traced to its file", [FILE, ROW])
    yield Law("rows are numbered from 1", pl.col(ROW), _BETWEEN, {"min_value": 1})


def laws_of(name: str) -> Iterator[Law]:
    columns = published()[name].columns
    keys = list(_LISTS.get(name) or (each for each in columns if each in _KEYS))
    if name not in _LISTS:
        yield Law("keys are unique", pl.struct(keys).hash(), _UNIQUE)
    if filled := [each for each in keys if each not in _BLANK_KEYS.get(name, ())]:
        yield _filled("keys are filled in", filled)

    reals = [each for each, (kind, _) in columns.items() if kind == REAL]
    shares = [each for each in reals if each in _PROPORTIONS]
    if columns.get("estimate") == ESTIMATE["estimate"] or "continuation" in columns or "cohort" in columns:
        shares += [each for each in ("estimate", "ci_low", "ci_high") if each in columns]
    if shares:
        low, high = pl.min_horizontal(shares), pl.max_horizontal(shares)
        bounds = {"min_value": -_ROUNDING, "max_value": 1 + _ROUNDING}
        yield Law(
            "proportions lie within 0 and 1", pl.when(low < 0).then(low).otherwise(high), _BETWEEN, bounds
        )

    margins = []
    for prefix in (each.removesuffix("ci_low") for each in columns if each.endswith("ci_low")):
        estimate = pl.col(prefix[:-1] or next(each for each in _ESTIMATES if each in columns))
        margins += [estimate - pl.col(f"{prefix}ci_low"), pl.col(f"{prefix}ci_high") - estimate]
    if margins:
        least = pl.min_horizontal(each.fill_nan(None) for each in margins)
        yield Law("limits lie around their estimates", least, _BETWEEN, {"min_value": -_ROUNDING})

    counts = [each for each, (kind, _) in columns.items() if kind == COUNT]
    counts += [each for each in reals if each not in _SIGNED and not each.endswith(("ci_low", "ci_high"))]
    if counts:
        yield Law("counts are not negative", pl.min_horizontal(counts), _BETWEEN, {"min_value": -_ROUNDING})

    for flag in (each for each in _FLAGS if each in columns):
        values = sorted(set(re.findall(r"\w+", columns[flag][1])) - {"or", "null"})
        yield Law(
            f"{flag} is a known value",
            pl.col(flag),
            "expect_column_values_to_be_in_set",
            {"value_set": values},
        )
