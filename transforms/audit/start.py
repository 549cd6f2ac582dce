"""Is a first row a first use? Clients who began before the register did all appear in its first months."""

import polars as pl

from fplife.schemas.checks import Check, note, warning
from fplife.transforms.audit.chance import beyond_chance, outnumbers
from fplife.transforms.audit.evidence import SUPPLY_DAYS, Evidence, by_place, unasked
from fplife.transforms.audit.volumes import opening_days
from fplife.transforms.formats.visits.events import DAY
from fplife.transforms.histories.sequences import OPENS_PERSON

_LEAST_EXCESS = 1.15
_FEWEST_LATER = 10
_EARLY, _LATER = pl.col("early"), pl.col("later")


def ask(evidence: Evidence) -> tuple[pl.DataFrame, list[Check]]:
    """The washouts to apply, and the findings."""
    given, openings = evidence.batch.settings.washout_days, opening_days(evidence.daily)
    supplies = evidence.supplies.filter(OPENS_PERSON)
    usual = int(supplies.select((SUPPLY_DAYS + pl.col("grace")).quantile(0.95, "lower")).item() or 0)
    washouts = openings.with_columns(DAY + (usual if given is None else given))
    if given is not None:
        detail = f"Clients first seen in a facility's first {given} days are left out, unless marked new."
        return (washouts, [note("earlier users", detail)]) if given else (washouts.clear(), [_not_mended()])
    counts = _first_rows(evidence, openings, usual) if usual else pl.DataFrame()
    if counts.is_empty() or counts["later"][0] < _FEWEST_LATER or counts["steady"][0] is False:
        if evidence.rows["client_status"].count():
            return washouts.clear(), []
        return washouts.clear(), [
            unasked(
                "No column marks new clients, and too few came after the first months to compare them with. If "
                f"some were users before the register began, set washout_days = {usual or 120} under [analysis]."
            )
        ]
    crowded = counts.filter(
        _LATER >= _FEWEST_LATER,
        "steady",
        _LEAST_EXCESS * _LATER * pl.col("scale") < _EARLY,
        beyond_chance(outnumbers(_EARLY, _LATER, pl.col("scale"))),
        pl.col("file").is_null(),
    )
    if crowded.is_empty():
        new = pl.col("new")
        detail = (
            f"In the first {usual} days, over twice as many clients are marked new as later. If that means new to "
            "this register, and not to the method, stopping looks too low: list that column in `ignore` under [source]."
        )
        rush = counts.head(1).filter("steady", outnumbers(new, _LATER, 2 * pl.col("scale")) > 3)
        return washouts.clear(), [warning("all marked new", detail)] * rush.height
    where = ""
    if not crowded["facility"].has_nulls():
        washouts = washouts.filter(pl.col("facility").is_in(crowded["facility"].to_list()))
        where = f" at {evidence.names(crowded['facility'])}"
    first = crowded.row(0, named=True)
    detail = (
        f"In the first {usual} days{where}, {first['early'] / first['later'] / first['scale']:.1f} times as many "
        "clients appear as later, so many were users before the register began. Counting them would make "
        "stopping look too low, so those first seen then are left out, unless marked new. To keep them, set "
        "washout_days = 0 under [analysis]."
    )
    return washouts, [note("earlier users", detail)]


def _not_mended() -> Check:
    return unasked(
        "washout_days is 0, so every first row counts as a first use, unless it is marked as a revisit."
    )


def _first_rows(evidence: Evidence, openings: pl.DataFrame, days: int) -> pl.DataFrame:
    """Unmarked first rows in each facility's first `days`, and in up to twice as many after them."""
    since, left = DAY - pl.col("opened"), evidence.last_day - pl.col("opened")
    status = pl.col("client_status")
    firsts = (
        evidence.rows.filter(OPENS_PERSON, "short_acting", status.ne_missing("revisit"))
        .join(openings.rename({"day": "opened"}), on="facility", nulls_equal=True)
        .filter(since > 0, left > 1.5 * days)  # The row that opens a facility is there by definition.
    )
    second, third = (since.is_between(n * days + 1, (n + 1) * days).sum() for n in (1, 2))
    later_days = (left - days).clip(upper_bound=2 * days).mean()
    return by_place(
        firsts,
        early=((since <= days) & status.is_null()).sum(),
        new=((since <= days) & status.is_not_null()).sum(),
        later=second + third,
        scale=days / later_days,
        # A study that enrolled its cohort and then closed looks the same at first.
        steady=3 * third >= second * (later_days / days - 1),
    )
