"""A register's histories. Clients are worked on in batches, which is faster and keeps memory flat."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl

from fplife.schemas.checks import Account, note, summed, warning
from fplife.schemas.errors import InputError
from fplife.schemas.fields import KEPT, MONTH_ONLY, ROW, SWAPPED, UNIT, UNPLACED, UNREADABLE
from fplife.transforms.formats import general
from fplife.transforms.formats.spec import Validated
from fplife.transforms.formats.visits.clients import Register, episodes_of_clients
from fplife.transforms.formats.visits.same_day import in_order
from fplife.transforms.formats.visits.supplies import FOREVER_DAYS
from fplife.transforms.histories import Histories

_BATCH_ROWS = 250_000
_AT_ONCE = 2
# These have been read into other columns, and would only be copied about.
_SETTLED = (ROW, "method", "lmp_date", "recorded_date", "noted_lost", "stray")


def _batches(subjects: pl.Series) -> list[np.ndarray]:
    """The rows of each batch. All of a client's rows are in one."""
    count = min(len(subjects) // _BATCH_ROWS + 1, 2**16)
    batch = (subjects.hash() % count).cast(pl.UInt16).to_numpy()
    order = np.argsort(batch, kind="stable").astype(np.uint32)
    return [rows for rows in np.split(order, np.cumsum(np.bincount(batch))[:-1]) if len(rows)]


def _worked(records: pl.DataFrame, register: Register) -> tuple[pl.DataFrame, pl.DataFrame, list[Account]]:
    records, subjects = general.with_person(records)
    contacts, accounts = in_order(records.drop("subject_id"), register.settings.same_day)
    return general.people_of(contacts, subjects), episodes_of_clients(contacts, register), accounts


def histories_of_visits(validated: Validated) -> Histories:
    settings, as_of = validated.settings, validated.as_of
    assert as_of is not None
    good, accounts = general.before_rejected(
        validated.good, validated.bad.filter(~pl.col("stray")), "visit_date"
    )
    noted_lost = good["noted_lost"] & ~good["pregnant"]
    accounts.append(Account("notes that a client was lost", int(noted_lost.sum()), "rows"))
    notes = good.filter(noted_lost).group_by("subject_id").agg(lost_date=pl.max("visit_date"))
    if notes.height:
        good = good.filter(~noted_lost).join(notes, on="subject_id", how="left", maintain_order="left")
    good = good.rechunk()
    if good.is_empty():
        raise InputError(
            "Every client has a row that was rejected. Run `fplife check`, and correct those rows."
        )
    supplied = good["state"].filter(good["gives"] & (good["supply_days"] < FOREVER_DAYS)).unique()
    register = Register(
        settings,
        as_of,
        longest_grace=max(map(settings.grace_for, supplied), default=settings.grace_for("default")),
        silences=validated.coverage.silences,
        washouts=validated.coverage.washouts,
    )
    people: list[pl.DataFrame] = []
    episodes = []
    needed = good.drop(pl.selectors.starts_with(UNREADABLE, UNPLACED, KEPT, MONTH_ONLY, SWAPPED, UNIT)).drop(
        _SETTLED, strict=False
    )
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        for some, theirs, lines in pool.map(
            lambda rows: _worked(needed[rows], register), _batches(good["subject_id"])
        ):
            episodes.append(theirs.with_columns(pl.col("person") + sum(map(len, people))))
            people.append(some)
            accounts += lines
    everyone = pl.concat(people, rechunk=True).with_columns(observed_to=register.close)
    shows_failures = good["reason"].count() > 0 or good["pregnant"].any()
    checks = general.kept_reasons(good, settings)
    if not shows_failures:
        checks.append(
            note("reasons", "The register has neither reasons nor pregnancies, so there is no failure rate.")
        )
    if settings.last_month != "drop":
        detail = (
            f'last_month is "{settings.last_month}", which understates discontinuation in a register, since lapses '
            'bunch at the ends of months. Use the cohort convention, or set last_month = "drop".'
        )
        checks.append(warning("last month", detail))
    return Histories(
        everyone,
        pl.concat(episodes, rechunk=True),
        shows_failures=shows_failures,
        possible_reasons=("lapsed",),
        lapses=True,
        blind_after_stops="a clinic does not see what follows a lapse",
        accounts=summed(accounts),
        checks=checks,
    )
