"""Histories to intervals: what each scope follows, in ordinal months, and how it ended."""

from dataclasses import dataclass

import duckdb
import polars as pl

from fplife.schemas.checks import Account, Check, warning
from fplife.schemas.vocabulary import SCOPES
from fplife.transforms.histories import Histories
from fplife.transforms.histories.calendars import unexplained_stops
from fplife.transforms.intervals.abortions import abortions_apart, describe_correction
from fplife.transforms.intervals.causes import causes_for, check_cause_sets
from fplife.transforms.intervals.censoring import ScopeIntervals, intervals_in_scope, intervals_of_tallies
from fplife.transforms.intervals.dimensions import unclassed_failures
from fplife.transforms.intervals.scopes import uses_with_sequels


@dataclass(frozen=True)
class Intervals:
    scopes: dict[str, ScopeIntervals]
    # The same intervals under the causes that a corrected failure rate needs, if the study asks for one.
    abortions_apart: dict[str, ScopeIntervals]
    # The episodes of use, each with what came after it, and the histories that give their dimensions.
    uses: pl.DataFrame
    histories: Histories
    checks: list[Check]
    accounts: list[Account]


def intervals_of(histories: Histories, db: duckdb.DuckDBPyConnection) -> Intervals:
    settings, tallies, uses = histories.settings, histories.tallies, uses_with_sequels(histories)
    stops = uses if tallies is None else tallies
    recorded = {*stops["reason"].unique().drop_nulls().cast(pl.String), *histories.possible_reasons}
    causes = {scope: causes_for(recorded, SCOPES[scope], histories) for scope in settings.scopes}
    check_cause_sets(settings, list(causes.values()))
    scopes = {
        scope: intervals_in_scope(db, histories, uses, scope, own, settings)
        if tallies is None
        else intervals_of_tallies(tallies, scope, own, settings)
        for scope, own in causes.items()
    }
    checks = list(histories.checks)
    apart = {}
    if settings.abortions_reported is not None:
        apart = {scope: abortions_apart(each, scope, uses, histories) for scope, each in scopes.items()}
        checks.append(describe_correction(apart[settings.scopes[0]]))
    if "bleeding" not in recorded and any("bleeding" in each.names for each in causes.values()):
        detail = (
            "No stop has the reason `bleeding`, which only DHS-8 surveys record apart from other side effects, "
            "so its rate of zero is no finding."
        )
        checks.append(warning("bleeding", detail))
    if "intention" in settings.dimension_names and tallies is None:
        checks += unclassed_failures(uses, histories)
    if histories.monthly and histories.shows_failures and not histories.few_reasons:
        checks += unexplained_stops(uses)
    if not any(each.frame.height for each in scopes.values()):
        checks.append(warning("intervals", "No episode of use enters a life table; `exclusions` says why."))
    accounts = [*histories.accounts, *(account for each in scopes.values() for account in each.accounts)]
    return Intervals(scopes, apart, uses, histories, checks, accounts)
