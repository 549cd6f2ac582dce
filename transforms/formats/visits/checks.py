"""Ways in which a register can mislead without breaking any rule."""

from collections.abc import Mapping
from math import ceil

import polars as pl

from fplife.schemas.checks import Check, note, warning
from fplife.schemas.study import Settings
from fplife.schemas.vocabulary import DAYS_PER_MONTH
from fplife.transforms.formats.visits.events import IS_BACKUP, STATE_OF
from fplife.transforms.formats.visits.supplies import supply_is
from fplife.transforms.histories.clock import days_between
from fplife.transforms.histories.sequences import OPENS_PERSON, latest, previous

_MOST_MOVERS = 0.1
_FEWEST_ROWS_JUDGED, _MOST_SINGLE_VISITS = 20, 0.98
_TOLERATED_DELAY_DAYS = 14
_SUSPICIOUS_PILL_DAYS = 560

# Each is a warning wherever the count of its name is above zero. The text may quote any count.
_WARNINGS = {
    "missing quantities": "{missing quantities:,} of {supplies:,} supplies of short-acting methods have no quantity. "
    "{appointments:,} were taken to last until the appointment, and the rest to be one injection, or three months "
    "of pills or other supplies.",
    "large supplies": "{large supplies:,} supplies of pills would last over 18 months. If the register counts "
    "tablets and not cycles, set days_per_unit = {{ pill = 1 }} under [analysis].",
    "supplies at check-ups": "{supplies at check-ups:,} check-ups have a quantity of a short-acting method, and do "
    'not count as supplies. If they are refills, map their action to "given" under [source.codes.action].',
    "reasons that end nothing": "{reasons that end nothing:,} rows have a reason for stopping, but are a first "
    "supply, a refill or a check-up, so use goes on. If they are stops, they need an action of `stopped` or a "
    "quantity of 0.",
    "stops of another method": "{stops of another method:,} stops name another method than the one that she was "
    "last given, so they do not end it. Check their method.",
    "no removals": "{devices:,} implants and IUDs were given, and no row is a removal, so nearly all count as in "
    "place. If a column marks removals, name it under [source] as columns.action.",
    "no returning clients": "Hardly any client has a second row, so nearly every supply ends in a lapse. Check that "
    "subject_id is the client's number and not the row's; name the right column under [source.columns].",
    "shared client numbers": "{movers:,} of {clients:,} client numbers occur at more than one facility, and each "
    "counts as one person. If every facility numbers its own clients, the figures are wrong: under [source], set "
    'columns.subject_id = ["the facility column", "the number column"].',
}


def signs_in(contacts: pl.DataFrame) -> dict[str, int]:
    """Counts over some clients' rows in order, which add up over all clients."""
    action, gives, facility = pl.col("action"), pl.col("gives"), pl.col("facility")
    has_reason = pl.col("reason").is_not_null() & ~pl.col("pregnant")
    had, relied_on = (previous(latest(STATE_OF, given)) for given in (gives, gives & ~IS_BACKUP))
    is_stop = (action == "stopped") | ((action == "removed") & supply_is("device"))
    on_checkup = (action == "checkup") & (pl.col("reason") != "expulsion")
    marks = {
        "clients": OPENS_PERSON,
        "supplies": pl.col("short_acting"),
        "missing quantities": pl.col("assumed"),
        "appointments": pl.col("by_appointment"),
        "large supplies": gives & (STATE_OF == "pill") & (pl.col("supply_days") > _SUSPICIOUS_PILL_DAYS),
        "supplies at check-ups": (action == "checkup")
        & (pl.col("quantity") > 0)
        & supply_is("stock", "dose"),
        "reasons that end nothing": has_reason & ((gives & (had == STATE_OF).fill_null(True)) | on_checkup),
        "stops of another method": is_stop & (had != STATE_OF) & (relied_on != STATE_OF),
        "devices": gives & supply_is("device"),
        "removals": action.is_in(["removed", "stopped"]) | (has_reason & ~gives),
    }
    moves = (
        ~OPENS_PERSON & (facility != facility.shift(1)) if "facility" in contacts else OPENS_PERSON & False
    )
    counts = {name: mark.sum() for name, mark in marks.items()}
    return contacts.select(**counts, rows=pl.len(), movers=pl.col("person").filter(moves).n_unique()).row(
        0, named=True
    )


def register_checks(
    records: pl.DataFrame, counts: Mapping[str, int], shows_failures: bool, settings: Settings
) -> list[Check]:
    rows, clients = counts["rows"], counts["clients"]
    found = {
        **counts,
        "no removals": counts["devices"] >= _FEWEST_ROWS_JUDGED and not counts["removals"],
        "no returning clients": rows >= _FEWEST_ROWS_JUDGED
        and clients > _MOST_SINGLE_VISITS * rows
        and counts["supplies"],
        "shared client numbers": counts["movers"] > max(1, _MOST_MOVERS * clients),
    }
    checks = [warning(name, text.format_map(found)) for name, text in _WARNINGS.items() if found[name]]
    if not shows_failures:
        checks.append(
            note("reasons", "The register has neither reasons nor pregnancies, so there is no failure rate.")
        )
    if not records["client_status"].count() and not settings.washout_days:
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
    if "recorded_date" in records:
        delay = days_between(pl.col("visit_date"), pl.col("recorded_date")).quantile(0.95, "lower")
        days = records.select(delay).item() or 0
        if days > _TOLERATED_DELAY_DAYS + settings.lag_months * DAYS_PER_MONTH:
            detail = (
                f"One row in twenty is recorded {days:.0f} days or more after the visit. Refills that are not yet "
                f"recorded look like lapses, so set lag_months = {ceil(days / DAYS_PER_MONTH)} under [analysis]."
            )
            checks.append(warning("late recording", detail))
    return checks
