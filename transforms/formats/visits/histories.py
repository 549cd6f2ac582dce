"""A register's histories. Clients are worked on in batches, which is faster and keeps memory flat."""

from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl

from fplife.schemas.checks import Account
from fplife.schemas.errors import InputError
from fplife.schemas.fields import KEPT, MONTH_ONLY, ROW, UNPLACED, UNREADABLE
from fplife.transforms.formats import general
from fplife.transforms.formats.spec import Validated
from fplife.transforms.formats.visits.checks import register_checks, signs_in
from fplife.transforms.formats.visits.clients import Register, episodes_of_clients
from fplife.transforms.formats.visits.events import in_order
from fplife.transforms.formats.visits.silences import daily_rows, find_silences, opening_days, silence_checks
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


def _worked(records: pl.DataFrame, register: Register) -> tuple[pl.DataFrame, pl.DataFrame, dict[str, int]]:
    records, subjects = general.with_person(records)
    contacts = in_order(records.drop("subject_id"))
    return general.people_of(contacts, subjects), episodes_of_clients(contacts, register), signs_in(contacts)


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
    daily = daily_rows(good)
    supplied = good["state"].filter(good["gives"] & (good["supply_days"] < FOREVER_DAYS)).unique()
    register = Register(
        settings,
        as_of,
        longest_grace=max(map(settings.grace_for, supplied), default=settings.grace_for("default")),
        silences=find_silences(daily, as_of, settings.silence_days),
        openings=opening_days(daily),
    )
    people, episodes, counts = [], [], Counter[str]()
    needed = good.drop(pl.selectors.starts_with(UNREADABLE, UNPLACED, KEPT, MONTH_ONLY)).drop(
        _SETTLED, strict=False
    )
    with ThreadPoolExecutor(_AT_ONCE) as pool:
        for some, theirs, signs in pool.map(
            lambda rows: _worked(needed[rows], register), _batches(good["subject_id"])
        ):
            people.append(some)
            episodes.append(theirs.with_columns(pl.col("person") + counts["clients"]))
            counts.update(signs)
    everyone = pl.concat(people, rechunk=True).with_columns(observed_to=register.close)
    shows_failures = good["reason"].count() > 0 or good["pregnant"].any()
    return Histories(
        everyone,
        pl.concat(episodes, rechunk=True),
        shows_failures=shows_failures,
        possible_reasons=("lapsed",),
        lapses=True,
        blind_after_stops="a clinic does not see what follows a lapse",
        accounts=[*accounts, Account("exact duplicates", good.height - counts["rows"], "rows")],
        checks=[
            *silence_checks(register.silences, settings.silence_days),
            *general.kept_reasons(good, settings),
            *general.lost_zeros(everyone["subject_id"]),
            *register_checks(good, counts, shows_failures, settings),
        ],
    )
