"""The published tables: their columns, types and the comments that they carry in DuckDB."""

from dataclasses import dataclass
from functools import cached_property

import polars as pl

TEXT, REAL, COUNT, DATE, FLAG, TIME = "VARCHAR", "DOUBLE", "BIGINT", "DATE", "BOOLEAN", "TIMESTAMP"
TEXTS = "VARCHAR[]"
POLARS_TYPES: dict[str, pl.DataType] = {
    TEXTS: pl.List(pl.String),
    TEXT: pl.String(),
    REAL: pl.Float64(),
    COUNT: pl.Int64(),
    DATE: pl.Date(),
    FLAG: pl.Boolean(),
    TIME: pl.Datetime("us"),
}

Columns = dict[str, tuple[str, str]]  # name -> SQL type, comment


@dataclass(frozen=True)
class Table:
    comment: str
    columns: Columns
    # The column that counts its people, if it has one. Reports and exports leave out rows of under five.
    people: str | None = None
    has_findings: bool = False

    @cached_property
    def schema(self) -> pl.Schema:
        return pl.Schema({name: POLARS_TYPES[kind] for name, (kind, _) in self.columns.items()})

    def conform(self, frame: pl.DataFrame) -> pl.DataFrame:
        """This table's columns, in order and typed, with null for NaN."""
        return frame.select(
            pl.col(name).cast(kind).fill_nan(None) if kind == pl.Float64 else pl.col(name).cast(kind)
            for name, kind in self.schema.items()
        )

    def empty(self) -> pl.DataFrame:
        return pl.DataFrame(schema=self.schema)


# Stored tables start with these two; frames in Python leave them out.
VERSION_KEYS: Columns = {
    "study": (TEXT, "The study's name"),
    "version": (COUNT, "The version, counted from 1 in each study"),
}
SCOPE: Columns = {"scope": (TEXT, "What an interval of use continues through")}
METHOD: Columns = {"method": (TEXT, "A method, a method group, all, or all_reversible")}
GROUP: Columns = {
    "dimension": (TEXT, "What the rows are split by, or all; a crossing joins names with ' / '"),
    "category": (TEXT, "The dimension's value, or all"),
}
KEYS = SCOPE | METHOD | GROUP
MONTH: Columns = {"month": (COUNT, "Ordinal month of use, from 1")}
CALENDAR_MONTH: Columns = {"calendar_month": (DATE, "The month's first day")}
UNCERTAINTY: Columns = {
    "se": (REAL, "Standard error"),
    "ci_low": (REAL, "Lower 95% limit"),
    "ci_high": (REAL, "Upper 95% limit"),
}
ESTIMATE: Columns = {"estimate": (REAL, "A proportion, from 0 to 1"), **UNCERTAINTY}
P_VALUE: Columns = {"p_value": (REAL, "Two-sided, and not adjusted for the number of comparisons")}
RELIABILITY: Columns = {"flag": (TEXT, "too_few, unreliable, or null")}


def _with_limits(name: str, comment: str) -> Columns:
    return {
        name: (REAL, comment),
        f"{name}_ci_low": (REAL, f"Lower 95% limit of {name}"),
        f"{name}_ci_high": (REAL, f"Upper 95% limit of {name}"),
    }


_STANDINGS: Columns = {
    **METHOD,
    **GROUP,
    "status": (TEXT, "switched, resumed, pregnant, not_in_need, at_risk or unknown_to_clinic"),
    **ESTIMATE,
    "stops": (REAL, "Weighted number of stops, whatever followed"),
    "stops_n": (COUNT, "Unweighted number of stops, whatever followed"),
    **RELIABILITY,
}
AGGREGATES: dict[str, Table] = {
    "rates": Table(
        "Cumulative rates at each horizon",
        {
            **KEYS,
            "measure": (
                TEXT,
                "continuation, net, net_set, gross, gross_in_year, gross_corrected or switching",
            ),
            "cause": (TEXT, "any, or a group of reasons for stopping"),
            "month": (COUNT, "The horizon, in months of use"),
            **ESTIMATE,
            "at_risk": (COUNT, "Unweighted number at risk in that month"),
            "events": (COUNT, "Unweighted number of events so far"),
            **RELIABILITY,
        },
    ),
    "life_tables": Table(
        "The life table, month by month",
        {
            **KEYS,
            **MONTH,
            "entered": (REAL, "Weighted number first at risk in this month"),
            "at_risk": (REAL, "Weighted number at risk"),
            "at_risk_n": (COUNT, "Unweighted number at risk"),
            "exposed": (REAL, "Weighted number at risk, less the half months that the settings take off"),
            "ended": (REAL, "Weighted number who stopped, for any cause"),
            "withdrawn": (REAL, "Weighted number censored"),
            "q": (REAL, "Probability of stopping in this month"),
            "continuation": (REAL, "Share still using at the month's end"),
            **UNCERTAINTY,
            "months_used": (REAL, "Months of use lived in this month, per starter"),
            "expected_months": (REAL, "Expected further use from the month's start to the table's end"),
        },
    ),
    "decrements": Table(
        "Stops by month and cause, where there were any",
        {
            **KEYS,
            **MONTH,
            "cause": (TEXT, "A group of reasons for stopping"),
            "ended": (REAL, "Weighted number who stopped"),
            "ended_n": (COUNT, "Unweighted number who stopped"),
        },
    ),
    "summaries": Table(
        "One line for each life table",
        {
            **KEYS,
            "episodes": (REAL, "Weighted number of intervals, late entrants included"),
            "episodes_n": (COUNT, "Unweighted number of intervals"),
            "people_n": (COUNT, "Unweighted number of people whose intervals those are"),
            "starters_n": (COUNT, "Unweighted number at risk in month 1"),
            "woman_years": (REAL, "Weighted years of exposure"),
            **_with_limits("pearl", "Failures per 100 woman-years, over all use"),
            **_with_limits("pearl_first_year", "Failures per 100 woman-years in the first 12 months"),
            **_with_limits("median_months", "Months until half have stopped, interpolated"),
        },
    ),
    "comparisons": Table(
        "Each method against the reference method, and each category against its dimension's reference",
        {
            **KEYS,
            "contrast": (TEXT, "What differs between the two groups: method or category"),
            "reference": (TEXT, "The method or category that it is compared with"),
            "measure": (TEXT, "continuation, net, gross, transition, or hazard for the log-rank test"),
            "cause": (TEXT, "any, or a group of reasons for stopping"),
            "origin": (TEXT, "For a transition, the state at the start"),
            "destination": (TEXT, "For a transition, the state at the horizon"),
            "month": (COUNT, "The horizon; null for the log-rank test, which covers the whole table"),
            "statistic": (TEXT, "difference, ratio or log_rank"),
            "estimate": (REAL, "The difference in proportions, their ratio, or the chi-square statistic"),
            **UNCERTAINTY,
            **P_VALUE,
            "flag": (TEXT, "too_few, no_events, unreliable, or null"),
        },
    ),
    "relative_risks": Table(
        "Adjusted relative risks of stopping, from a complementary log-log model",
        {
            **SCOPE,
            "method": (TEXT, "The method or group whose intervals were modelled"),
            "cause": (TEXT, "any, or a group of reasons for stopping"),
            "dimension": (TEXT, "A term of the model: method, or a dimension"),
            "category": (TEXT, "Its value"),
            "reference": (TEXT, "The value that it is compared with"),
            "estimate": (REAL, "The ratio of hazards, the other terms being equal"),
            "se": (REAL, "Cluster-robust standard error of its logarithm"),
            "ci_low": UNCERTAINTY["ci_low"],
            "ci_high": UNCERTAINTY["ci_high"],
            **P_VALUE,
            "events": (COUNT, "Unweighted number of events in this category"),
            "flag": (TEXT, "too_few, no_events, not_estimable, not_converged, unreliable, or null"),
        },
        has_findings=True,
    ),
    "transitions": Table(
        "Multistate tables: the probability of being in each state, given the state at the start",
        {
            **GROUP,
            "origin": (TEXT, "The state at the start; for step, the state a month before"),
            "destination": (TEXT, "The state in this month"),
            "month": (COUNT, "Months since time 0"),
            "step": (REAL, "Probability of this move within the month"),
            "step_se": (REAL, "Standard error of step"),
            **ESTIMATE,
            "landmark": (REAL, "The estimate from only those who were in the origin at the start"),
            "starters": (REAL, "Weighted number in the origin at the start"),
            "starters_n": (COUNT, "Unweighted number in the origin at the start"),
            "at_risk": (COUNT, "Unweighted number in the origin a month before"),
            **RELIABILITY,
        },
        people="starters_n",
        has_findings=True,
    ),
    "state_durations": Table(
        "Expected months in each state, up to each horizon",
        {
            **GROUP,
            "origin": (TEXT, "The state at the start"),
            "state": (TEXT, "The state in which the months are spent"),
            "month": (COUNT, "The horizon, in months since time 0"),
            "expected_months": (REAL, "Expected months in the state"),
            **UNCERTAINTY,
            **_with_limits("before_unintended", "The same, before any unintended pregnancy"),
            "before_unintended_se": (REAL, "Standard error of before_unintended"),
            **RELIABILITY,
        },
    ),
    "paths": Table(
        "The commonest routes through the states",
        {
            **GROUP,
            "path": (TEXT, "The states in order, joined by ' > '"),
            "month": (COUNT, "The route runs to this month since time 0"),
            "share": (REAL, "Share who took it, by a life table of routes"),
            "people_n": (COUNT, "Unweighted number last seen on it"),
            **RELIABILITY,
        },
        people="people_n",
    ),
    "after_stopping": Table(
        "Where people stand three months after stopping a method", _STANDINGS, people="stops_n"
    ),
    "after_stopping_in_need": Table(
        "The same, for those who stopped while still in need", _STANDINGS, people="stops_n"
    ),
    "reasons": Table(
        "Of all stops with a recorded reason, the share for each. In a survey, those of the last five years",
        {
            **METHOD,
            **GROUP,
            "reason": (TEXT, "The reason, as it was recorded"),
            **ESTIMATE,
            "stops": (REAL, "Weighted number of stops, whatever their reason"),
            "stops_n": (COUNT, "Unweighted number of stops, whatever their reason"),
            **RELIABILITY,
        },
        people="stops_n",
    ),
    "samples": Table(
        "Where there are several samples, each one's net rates, in time order",
        {
            **KEYS,
            "interviewed": (DATE, "The first day of the month of its first interview"),
            "women": (COUNT, "Unweighted number of its women"),
            "cause": (TEXT, "any, or a group of reasons for stopping"),
            "month": (COUNT, "The horizon, in months of use"),
            **ESTIMATE,
            "at_risk": (COUNT, "Unweighted number at risk in that month"),
            **RELIABILITY,
        },
        people="women",
    ),
    "prevalence": Table(
        "The share using each method, by calendar month, at ages 15 to 44 where birth dates are known",
        {
            **METHOD,
            **GROUP,
            **CALENDAR_MONTH,
            **ESTIMATE,
            "people_n": (COUNT, "Unweighted number observed in that month"),
            "population": (TEXT, "Who they are: all women, ever-married women, or the people in the records"),
            **RELIABILITY,
        },
        people="people_n",
    ),
    "exposure": Table(
        "Each method's share of the exposure in the first year of use",
        {
            **KEYS,
            "months": (REAL, "Weighted months at risk in months 1 to 12 of use"),
            "share": (REAL, "Their share of those of all methods in this category"),
            "people_n": (COUNT, "Unweighted number of people with an interval in this row, at any duration"),
        },
        people="people_n",
    ),
    "decompositions": Table(
        "Extended use-effectiveness in its parts, where both any_method scopes are asked for",
        {
            **METHOD,
            **GROUP,
            "month": (COUNT, "The horizon, in months since starting"),
            "p_e": (REAL, "Not pregnant, using or not: one minus gross failure in any_method_extended"),
            "p_c": (REAL, "Not pregnant and still using: p_u times c"),
            "p_u": (REAL, "Not pregnant while using: one minus gross failure in any_method"),
            "c": (REAL, "Continuing, were abandoning all contraception the only way to stop"),
            "p_d": (REAL, "Abandoned contraception and not pregnant: p_e less p_c"),
            "p_n": (
                REAL,
                "Not pregnant, of those who abandoned: p_d over 1 - c. Chance can put it outside 0 to 1",
            ),
            **RELIABILITY,
        },
    ),
    "activity": Table(
        "Clinic clients by calendar month",
        {
            **METHOD,
            **GROUP,
            **CALENDAR_MONTH,
            "new": (COUNT, "Episodes of use that began in this month"),
            "active": (
                COUNT,
                "Clients using at the month's end, or at as_of, with those late whose grace has not run out",
            ),
            "lapsed": (COUNT, "Episodes known by as_of to have lapsed in this month"),
        },
    ),
    "facilities": Table(
        "Each facility's or other category's stops, against those expected of its methods, months of use and clients",
        {
            **METHOD,
            **GROUP,
            "observed": (REAL, "Stops"),
            "expected": (REAL, "Stops that the rates of all categories together would give"),
            "ratio": (REAL, "Observed over expected"),
            "ci_low": (REAL, "Lower 95% limit, allowing for chance alone"),
            "ci_high": (REAL, "Upper 95% limit, allowing for chance alone"),
            "verdict": (
                TEXT,
                "above, below, or null, allowing for ordinary differences and the number compared",
            ),
            "withheld": (TEXT, "Why there can be no verdict: too_few or doubt; else null"),
            "variance": (REAL, "Of observed, by chance"),
            "spread": (REAL, "The standard deviation of the ratio that ordinary differences give"),
            "people_n": (COUNT, "Unweighted number of people"),
            "findings": (
                TEXT,
                "For all methods, the names of the failed checks that are about this facility",
            ),
        },
        people="people_n",
    ),
    "cohorts": Table(
        "For each month of starting, how many continue after each month wholly observed",
        {
            **METHOD,
            **GROUP,
            "cohort": (DATE, "The first day of the month of starting"),
            **MONTH,
            "started": (REAL, "Weighted number who started"),
            "continuing": (REAL, "How many of them continue. Any lost from view count as the rest do"),
            "estimate": (REAL, "The share continuing"),
            "starters_n": (COUNT, "Unweighted number who started"),
        },
        people="starters_n",
    ),
    "quarters": Table(
        "A register's stopping by quarter of starting, overall and for each facility",
        {
            **METHOD,
            **GROUP,
            "quarter": (DATE, "The first day of the quarter of starting"),
            "month": (COUNT, "The horizon: 6 or 12 months of use"),
            **ESTIMATE,
            "starters_n": (COUNT, "Unweighted number who started"),
            "trend": (
                REAL,
                "Over all quarters, the yearly ratio of first-year stopping, allowing for the clients",
            ),
            "p_value": (REAL, "Of that trend, two-sided"),
            **RELIABILITY,
        },
        people="starters_n",
    ),
    "drifts": Table(
        "What each `drift` alert saw, by calendar month",
        {
            **METHOD,
            **GROUP,
            **CALENDAR_MONTH,
            "threshold": (REAL, "The ratio of hazards that the alert is tuned to"),
            "observed": (REAL, "Stops"),
            "expected": (REAL, "Stops at its own earlier level"),
            "evidence": (REAL, "The running sum of evidence for a rise"),
            "limit": (REAL, "The alert fires while the evidence is above this"),
            "people_n": (COUNT, "Unweighted number of people that the category has had"),
        },
        people="people_n",
    ),
    "alerts": Table(
        "The alerts that fired, on all-cause discontinuation in recent months",
        {
            **METHOD,
            **GROUP,
            "month": (COUNT, "The horizon, in months of use"),
            "kind": (TEXT, "above, rose_by or drift"),
            "threshold": (REAL, "The study's figure for it"),
            "estimate": (REAL, "The rate in the recent window; for drift, stops over those expected"),
            "previous": (REAL, "For rose_by, the rate in the window before"),
            "difference": (
                REAL,
                "The estimate less previous; for above, less the threshold; for drift, less 1",
            ),
            "ci_low": (REAL, "Lower limit of the difference"),
            "ci_high": (REAL, "Upper limit of the difference"),
            "window_months": (COUNT, "The length of each window, or of the drift so far"),
            **RELIABILITY,
            "message": (TEXT, "All this as a sentence"),
        },
        has_findings=True,
    ),
    "volumes": Table(
        "Input rows by the month of their date, or of their recording if later, for comparison with the next version",
        {
            **CALENDAR_MONTH,
            "rows": (COUNT, "Number of rows"),
            "digest": (TEXT, "A short checksum of what they say, after a mark for the way it was computed"),
        },
    ),
    "inputs": Table(
        "The files that were read",
        {
            "name": (TEXT, "The file's name"),
            "sha256": (TEXT, "SHA-256 of its bytes"),
            "rows": (COUNT, "Data rows read from it"),
        },
    ),
    "checks": Table(
        "Data-quality checks and their results",
        {
            "name": (TEXT, "The check"),
            "severity": (TEXT, "error, warning or info"),
            "result": (TEXT, "passed, failed, or not asked where the data cannot answer a question"),
            "detail": (TEXT, "What was found, and what to do about it"),
            "question": (TEXT, "input, dates, identity, supply, completeness, start, removals, or null"),
            "doubt": (FLAG, "Whether it could move a method's 12-month rate by two points or more"),
        },
    ),
    "exclusions": Table(
        "The accounts from the input to the life table: read, less excluded, is entered",
        {
            "rule": (TEXT, "What is counted"),
            "count": (COUNT, "Unweighted number"),
            "unit": (TEXT, "rows, episodes or months"),
            "kind": (TEXT, "read, excluded, entered, or note for a count outside the balance"),
            "scope": (TEXT, "The scope that the line belongs to, or all"),
            "step": (COUNT, "The order of the lines"),
        },
    ),
}

VERSIONS = Table(
    "Every published version",
    {
        "as_of": (DATE, "The date at which the data stand; null for input without dates"),
        "created_at": (TIME, "When it was published, in UTC"),
        "fingerprint": (TEXT, "Hash of the input bytes, the settings, as_of and fplife's version"),
        "settings": (TEXT, "The resolved settings, as JSON"),
        "fplife_version": (TEXT, "The fplife release that computed it"),
        "flow_run_id": (TEXT, "The Prefect flow run that published it"),
        "doubts": (TEXTS, "The questions that put its figures in doubt; null if it was not audited"),
    },
)

SUBJECT: Columns = {"subject_id": (TEXT, "The person, as the input names her")}
PERSON_LEVEL: dict[str, Table] = {
    "episodes": Table(
        "Each person's history: unbroken stays in one state",
        {
            **SUBJECT,
            "state": (TEXT, "A method, none, pregnant or unknown"),
            "start_date": (DATE, "First day"),
            "end_date": (DATE, "Last day, or the last day observed"),
            "reason": (TEXT, "Why a method was stopped; null while in use"),
        },
    ),
    "intervals": Table(
        "What enters the life tables",
        {
            **SUBJECT,
            **SCOPE,
            "method": (TEXT, "The method that the interval began with"),
            "entry_month": (COUNT, "Months of use before observation began"),
            "exit_month": (COUNT, "The last ordinal month at risk"),
            "cause": (TEXT, "Why it ended; null when censored"),
            "switched": (FLAG, "Whether it ended in a switch to another method"),
            "weight": (REAL, "Sampling weight"),
        },
    ),
    "rejected_rows": Table(
        "Input rows that broke a rule",
        {
            "file": (TEXT, "The file's name"),
            "row": (COUNT, "Data row, from 1 below the header"),
            "column": (TEXT, "The column at fault"),
            "rule": (TEXT, "The rule that it broke"),
        },
    ),
}


def published() -> dict[str, Table]:
    return AGGREGATES | PERSON_LEVEL
