"""Ways in which a register can mislead without breaking any rule."""

from math import ceil

import polars as pl

from fplife.schemas.checks import Check, note, warning
from fplife.schemas.study import Settings
from fplife.schemas.vocabulary import DAYS_PER_MONTH
from fplife.transforms.clock import days_between
from fplife.transforms.sequences import OPENS_PERSON, latest, previous
from fplife.transforms.visits.events import STATE_OF
from fplife.transforms.visits.supplies import supply_is

_MOST_MOVERS = 0.1
_FEWEST_ROWS_JUDGED, _MOST_SINGLE_VISITS = 20, 0.98
_TOLERATED_DELAY_DAYS = 14


def register_checks(contacts: pl.DataFrame, shows_failures: bool, settings: Settings) -> list[Check]:
    checks = []
    if not shows_failures:
        checks.append(
            note("reasons", "The register has neither reasons nor pregnancies, so there is no failure rate.")
        )
    if not contacts["client_status"].count() and not settings.washout_days:
        detail = (
            "No column marks new clients, so everyone counts as starting at her first row. If some were already "
            "users when the register began, set washout_days = 120 under [analysis]."
        )
        checks.append(note("earlier users", detail))
    if settings.last_month != "drop":
        detail = (
            f'last_month is "{settings.last_month}", which understates discontinuation in a register, since lapses '
            'bunch at the ends of months. Use the cohort convention, or set last_month = "drop".'
        )
        checks.append(warning("last month", detail))
    clients = contacts["person"][-1] + 1
    if (
        contacts.height >= _FEWEST_ROWS_JUDGED
        and clients > _MOST_SINGLE_VISITS * contacts.height
        and contacts["short_acting"].any()
    ):
        detail = (
            "Hardly any client has a second row, so nearly every supply ends in a lapse. Check that subject_id is "
            "the client's number and not the row's; name the right column under [source.columns]."
        )
        checks.append(warning("no returning clients", detail))
    if supplied := contacts.select(
        ((pl.col("action") == "checkup") & (pl.col("quantity") > 0) & supply_is("stock", "dose")).sum()
    ).item():
        detail = (
            f"{supplied:,} check-ups have a quantity of a short-acting method, and do not count as supplies. If they "
            'are refills, map their action to "given" under [source.codes.action].'
        )
        checks.append(warning("supplies at check-ups", detail))
    checks += _unused_stops(contacts)
    if "recorded_date" in contacts:
        delay = days_between(pl.col("visit_date"), pl.col("recorded_date")).quantile(0.95, "lower")
        days = contacts.select(delay).item() or 0
        if days > _TOLERATED_DELAY_DAYS + settings.lag_months * DAYS_PER_MONTH:
            detail = (
                f"One row in twenty is recorded {days:.0f} days or more after the visit. Refills that are not yet "
                f"recorded look like lapses, so set lag_months = {ceil(days / DAYS_PER_MONTH)} under [analysis]."
            )
            checks.append(warning("late recording", detail))
    if "facility" in contacts:
        moves = ~OPENS_PERSON & (pl.col("facility") != pl.col("facility").shift(1))
        movers = contacts.select(pl.col("person").filter(moves).n_unique()).item()
        if movers > max(1, _MOST_MOVERS * clients):
            detail = (
                f"{movers:,} of {clients:,} client numbers occur at more than one facility, and each counts as one "
                "person. If every facility numbers its own clients, the figures are wrong: under [source], set "
                'columns.subject_id = ["the facility column", "the number column"].'
            )
            checks.append(warning("shared client numbers", detail))
    return checks


def _unused_stops(contacts: pl.DataFrame) -> list[Check]:
    action, gives = pl.col("action"), pl.col("gives")
    has_reason = pl.col("reason").is_not_null() & ~pl.col("pregnant")
    had = previous(latest(STATE_OF, gives))
    relied_on = previous(latest(STATE_OF, gives & ~STATE_OF.is_in(["condom", "female_condom", "emergency"])))
    is_stop = (action == "stopped") | ((action == "removed") & supply_is("device"))
    unused, astray, devices, removals = contacts.select(
        unused=(
            has_reason
            & (
                (gives & (had == STATE_OF).fill_null(True))
                | ((action == "checkup") & (pl.col("reason") != "expulsion"))
            )
        ).sum(),
        astray=(is_stop & (had != STATE_OF) & (relied_on != STATE_OF)).sum(),
        devices=(gives & supply_is("device")).sum(),
        removals=(action.is_in(["removed", "stopped"]) | (has_reason & ~gives)).sum(),
    ).row(0)
    checks = []
    if unused:
        detail = (
            f"{unused:,} rows have a reason for stopping, but are a first supply, a refill or a check-up, "
            "so use goes on. If they are stops, they need an action of `stopped` or a quantity of 0."
        )
        checks.append(warning("reasons that end nothing", detail))
    if astray:
        detail = (
            f"{astray:,} stops name another method than the one that she was last given, so they do not end "
            "it. Check their method."
        )
        checks.append(warning("stops of another method", detail))
    if devices >= _FEWEST_ROWS_JUDGED and not removals:
        detail = (
            f"{devices:,} implants and IUDs were given, and no row is a removal, so nearly all count as in "
            "place. If a column marks removals, name it under [source] as columns.action."
        )
        checks.append(warning("no removals", detail))
    return checks
