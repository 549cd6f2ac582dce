"""Are removals recorded? A device counts as in place until a row says otherwise."""

from collections.abc import Iterator

import polars as pl

from fplife.schemas.checks import Check, warning
from fplife.transforms.audit.chance import beyond_chance, excess
from fplife.transforms.audit.evidence import Evidence, by_place, unasked
from fplife.transforms.formats.visits.events import DAY, IS_BACKUP, STATE_OF
from fplife.transforms.formats.visits.supplies import supply_is
from fplife.transforms.histories.sequences import following, latest, previous, soonest

# Per device in its first year. DHS's model survey has .085 for implants.
_TOO_FEW, _LEAST_USUAL = 0.05, 0.085
_ENOUGH_DEVICES, _FEWEST_DEVICES = 200, 20
_YEAR = 365
_ACTION = pl.col("action")
_STOPS = _ACTION.is_in(["removed", "stopped"]) | (pl.col("reason").is_not_null() & ~pl.col("gives"))
_INSERTS = (pl.col("gives") & supply_is("device")).fill_null(False)


def ask(evidence: Evidence) -> Iterator[Check]:
    rows = evidence.rows
    ends = _STOPS | pl.col("reason").is_not_null()
    switches = (
        pl.col("gives") & ~IS_BACKUP & previous(latest(_INSERTS, (pl.col("gives") & ~IS_BACKUP) | ends))
    )
    # Some registers write only the new method at a switch, and never its removal.
    if not rows.select(
        (pl.col("gives") & previous(_ACTION == "removed") & (DAY - previous(DAY) < 28)).any()
    ).item():
        ends |= switches
    devices = rows.with_columns(ended=following(soonest(DAY, ends.fill_null(False)))).filter(_INSERTS)
    followed = devices.filter(evidence.last_day - _YEAR >= DAY)
    n, removed = pl.col("devices"), pl.col("removed")
    counts = by_place(followed, "state", devices=pl.len(), removed=(pl.col("ended") - DAY <= _YEAR).sum())
    whole = pl.col("facility").is_null() & pl.col("file").is_null()
    failed = counts.with_columns(per_100=100 * removed / n).filter(
        removed < _TOO_FEW * n,
        beyond_chance(-excess(removed, _LEAST_USUAL * n))
        | (whole & (n >= _ENOUGH_DEVICES) & (excess(removed, _TOO_FEW * n) < -1)),
        whole | beyond_chance(-excess(removed, _TOO_FEW * n)),
    )
    yield from evidence.finding(
        "few removals",
        failed,
        "{where}, only {per_100:.1f} of every 100 devices ({state}) were removed within a year, where 8 or more "
        "is usual. Removals may be done elsewhere or not written down, so stopping of implants and IUDs, and of "
        "all methods together, looks too low. Rely on the short-acting methods. If a column marks removals, name "
        "it under [source] as columns.action.",
    )
    if failed.is_empty() and devices.height >= _FEWEST_DEVICES and not rows.select(_STOPS.any()).item():
        yield warning(
            "no removals",
            f"{evidence.count(devices.height)} implants and IUDs were given, and no row is a removal, so nearly all "
            "count as in place. If a column marks removals, name it under [source] as columns.action.",
        )
    elif failed.is_empty() and devices.height and followed.height < _ENOUGH_DEVICES:
        yield unasked(
            f"Only {followed.height:,} implants and IUDs were followed for a year, and it takes {_ENOUGH_DEVICES}."
        )
    yield from _ending_nothing(evidence)


def _ending_nothing(evidence: Evidence) -> Iterator[Check]:
    gives, has_reason = pl.col("gives"), pl.col("reason").is_not_null() & ~pl.col("pregnant")
    had, relied_on = (previous(latest(STATE_OF, given)) for given in (gives, gives & ~IS_BACKUP))
    removes = (_ACTION == "removed") & supply_is("device")
    on_checkup = (_ACTION == "checkup") & (pl.col("reason") != "expulsion")
    unseen = removes & had.is_null() & ~following(_INSERTS).fill_null(False)
    idle, astray, orphans, removals = evidence.rows.select(
        idle=(has_reason & ((gives & (had == STATE_OF).fill_null(True)) | on_checkup)).sum(),
        astray=(((_ACTION == "stopped") | removes) & (had != STATE_OF) & (relied_on != STATE_OF)).sum(),
        orphans=unseen.sum(),
        removals=removes.sum(),
    ).row(0)
    if idle:
        yield warning(
            "reasons that end nothing",
            f"{evidence.count(idle)} rows have a reason for stopping, but are a first supply, a refill or a check-up, "
            "so use goes on. If they are stops, they need an action of `stopped` or a quantity of 0.",
        )
    if astray:
        yield warning(
            "stops of another method",
            f"{evidence.count(astray)} of the stops name another method than the one that she was last given, so "
            "they do not end it. Check their method.",
        )
    if orphans >= _FEWEST_DEVICES and orphans > 0.8 * removals:
        yield warning(
            "removals without insertion",
            f"{evidence.count(orphans)} of {evidence.count(removals)} removals have no insertion under that "
            "identifier. That is usual for devices put in earlier or elsewhere. But if a client gets a new number "
            "at her removal, stopping looks too low: give her rows one number.",
        )
