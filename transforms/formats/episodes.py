"""Periods of use, one a row, by their dates or by their durations."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import polars as pl

from fplife.schemas.checks import Account, Check, note, warning
from fplife.schemas.contracts import Rule
from fplife.schemas.errors import InputError
from fplife.schemas.limits import MAX_HISTORY_MONTHS
from fplife.schemas.names import words
from fplife.schemas.products import NO_PRODUCT, PRODUCTS
from fplife.schemas.spellings import place_action, place_method
from fplife.schemas.study import Settings, Source
from fplife.schemas.vocabulary import DAYS_PER_MONTH
from fplife.transforms.clock import days_between, plus_days
from fplife.transforms.formats import general
from fplife.transforms.formats.general import coded, field, present
from fplife.transforms.formats.spec import (
    FILE,
    MONTH_ONLY,
    ROW,
    UNREADABLE,
    Field,
    Format,
    Prepared,
    Validated,
)
from fplife.transforms.formats.surveys import sampling_rules
from fplife.transforms.gaps import PREGNANCY_DAYS, followed_by
from fplife.transforms.histories import STATE, WHOLE_MONTHS, Histories, is_method
from fplife.transforms.overlaps import OVERLAPS, joined_up, without_overlaps
from fplife.transforms.sequences import following
from fplife.transforms.stray_dates import last_real_date

_START, _END, _ENDED, _REASON = map(pl.col, ("start_date", "end_date", "ended", "reason"))
_DAYS_IN = {"days": 1, "weeks": 7}
_UNIT_WORDS = {
    **dict.fromkeys(("day", "days", "jours", "dias"), "days"),
    **dict.fromkeys(("week", "weeks", "semaines", "semanas"), "weeks"),
    **dict.fromkeys(("month", "months", "mois", "meses"), "months"),
}
_DURATION_WORDS = {"duration", "duree", "duracion", "duracao", "time", "use", "used", "of", "in", "en", "em"}
_POINTS_IN_TIME = (["day"], ["week"], ["month"], ["mois"])
_IN_USE = "in use"
_STILL_WORDS = {
    "still",
    "using",
    "use",
    "continuing",
    "continues",
    "continue",
    "continua",
    "ongoing",
    "active",
    "current",
    "censored",
    "toujours",
    "cours",
    "sigue",
    "ainda",
}
_STAND_IN_START = date(2000, 1, 1)
# Follow-up thins out slowly in a trial, so only a long silence marks a stray date. Where nobody is followed
# until as_of, a wrong date harms only its own row, and the longest user is the likelier explanation.
_STRAY_GAP_DAYS, _STRAY_GAP_DAYS_IF_ALL_CLOSED = 730, 3650


def _place_state(text: str) -> str | None:
    return place_method(text) or ("pregnant" if place_action(text) == "pregnant" else None)


def _place_reason(text: str) -> str | None:
    """A cell like "Still using" says that she has not stopped, where "N/A" says only that there is no reason."""
    placed = general.place_stop_reason(text)
    return _IN_USE if placed == "none" and not _STILL_WORDS.isdisjoint(words(text)) else placed


_FIELDS = {
    **field("subject_id", "id"),
    **coded("method", _place_state, (*PRODUCTS, NO_PRODUCT, "pregnant"), required=True),
    **field("start_date", "date"),
    **field("end_date", "date"),
    **field("duration", "number"),
    **general.yes_no("ended"),
    "reason": replace(general.REASON["reason"], place=_place_reason),
    **field("entry_month", "number"),
    **general.PERSON_FIELDS,
}


def _durations_with_units(headers: Sequence[str], source: Source) -> dict[str, Field]:
    """A header such as "Duration (days)" names its unit, which then goes into the field's name."""
    fields = {}
    for header in source.columns.get("duration", headers):
        parts = words(header)
        units = [_UNIT_WORDS[word] for word in parts if word in _UNIT_WORDS]
        is_length = {*parts} - {*_UNIT_WORDS} <= _DURATION_WORDS and parts not in _POINTS_IN_TIME
        if len(units) == 1 and ("duration" in source.columns or is_length):
            fields[f"duration in {units[0]}"] = Field("number", [header], shared=True)
    return fields


def _lacks(found: set[str], _: Sequence[str]) -> list[str]:
    if any(name.startswith("duration") for name in found):
        return []
    dated = [name for name in ("subject_id", "start_date", "end_date") if name not in found]
    return [f"{dated[0]} (or duration)"] if dated else []


def _prepare(records: pl.DataFrame, file: str, source: Source) -> Prepared:
    records = general.without_empty(
        general.tolerate_odd_ages(records), "ended", *(c for c in records.columns if c.startswith("duration"))
    )
    if "subject_id" not in records:
        records = records.with_columns(subject_id=pl.format("{} row {}", FILE, ROW))
    checks = []
    if named := [name for name in records.columns if name.startswith("duration")]:
        records = general.without_empty(records, "start_date", "end_date")
        duration = records.get_column("duration", default=records[named[0]])
        said = [
            name.removeprefix("duration in ")
            for name in named
            if name != "duration" and records[name].equals(duration)
        ]
        unit = source.duration_unit or (said[0] if said else "months")
        unreadable = records.get_column(UNREADABLE + duration.name, default=None)
        records = records.drop(pl.selectors.matches("^(unreadable:)?duration")).with_columns(
            duration=duration
        )
        if unreadable is not None:
            records = records.with_columns(unreadable.alias(UNREADABLE + "duration"))
        if "start_date" in records and "end_date" in records:
            # Dates come first, and a duration stands in for an end date that is blank.
            plausible = pl.col("duration").is_between(0, _longest(unit))
            records = records.with_columns(
                last_seen=_end_after(_START, pl.when(plausible).then("duration"), unit)
            )
            records = records.drop(pl.selectors.matches("^(unreadable:)?duration"))
            is_used = records.select((_END.is_null() & pl.col("last_seen").is_not_null()).any()).item()
        else:
            records, is_used = records.drop("end_date", strict=False).with_columns(unit=pl.lit(unit)), True
        reading = "the ordinal month of exit" if unit == "months" else f"a number of {unit}"
        detail = (
            f"The duration was read as {reading}. To read it otherwise, set duration_unit under [source]."
        )
        checks = [note("duration unit", detail)] if is_used and not source.duration_unit else []
    elif "start_date" not in records or "end_date" not in records:
        raise InputError(
            f"{file}: the duration is blank in every row. Fill it in, or give start_date and end_date."
        )
    if "unit" not in records:
        # The 15th stands for any day of its month, so it cannot put the end before the start.
        vague = pl.any_horizontal(
            False, *(MONTH_ONLY + c for c in ("start_date", "end_date") if MONTH_ONLY + c in records)
        )
        same_month = _START.dt.truncate("1mo") == _END.dt.truncate("1mo")
        records = records.with_columns(
            end_date=pl.when(vague & same_month).then(pl.max_horizontal(_START, _END)).otherwise(_END)
        )
    return Prepared(records, checks)


def _longest(unit: str) -> float:
    return MAX_HISTORY_MONTHS * DAYS_PER_MONTH / _DAYS_IN.get(unit, DAYS_PER_MONTH)


def _end_after(start: pl.Expr, duration: pl.Expr, unit: str) -> pl.Expr:
    if unit in _DAYS_IN:
        return plus_days(start, (duration * _DAYS_IN[unit]).floor().cast(pl.Int32))
    return start.dt.offset_by(pl.format("{}mo", (duration.ceil().cast(pl.Int32) - 1).clip(lower_bound=0)))


def _combine(records: pl.DataFrame, source: Source, _: Settings) -> Prepared:
    """Settles whether each row is a stop."""
    checks: list[Check] = []
    records = general.without_body_weight(records, source, checks)
    if "unit" in records and ("end_date" in records or records["unit"].n_unique() > 1):
        raise InputError(
            "The files give time in different ways: by dates, or by durations in different units. Make them alike."
        )
    open_ended = _END.is_null() if "end_date" in records else pl.lit(False)
    has_reasons, has_ended = ("reason" in records), ("ended" in records)
    records = general.with_optional_columns(records, {"reason": pl.Categorical, "entry_month": pl.Float64})
    says_stop = pl.when(_REASON != "none").then(~_REASON.is_in([_IN_USE, "lost"]))
    if has_ended:
        ended = pl.coalesce(_ENDED == "yes", says_stop, pl.when(open_ended).then(False))
        reading = "The column `ended` says which rows are stops."
    elif records.select(open_ended.any()).item():
        ended = says_stop.fill_null(~open_ended)
        reading = (
            "Rows with no end date were read as still in use at as_of, and the others as stops, unless "
            "their reason is that she was lost or still using."
        )
    elif has_reasons:
        ended = says_stop.fill_null(False)
        if not records["reason"].count():
            checks.append(
                warning(
                    "stops",
                    "No row has a reason, so nobody counts as having stopped. If some did, add a column `ended`.",
                )
            )
        reading = "Rows with a reason were read as stops, and those without as still in use when last seen."
    else:
        raise InputError(
            f"{records[FILE][0]}: it is ambiguous which rows are stops and which were still in use when last seen. "
            "Add a column `ended` (yes or no) or `reason`, or leave end_date blank for those still using."
        )
    lost = _REASON.eq_missing("lost")
    records = records.with_columns(
        ended=ended & ~lost,
        lost=lost,
        contradicts=(~ended & says_stop).fill_null(False),
        reason=pl.when(ended & says_stop).then(_REASON),
    )
    if contradictions := records["contradicts"].sum():
        detail = f"{contradictions:,} rows have a reason for stopping, but `ended` is no. They count as still in use."
        checks.append(warning("reasons without a stop", detail))
    if "last_seen" in records:
        records = records.with_columns(end_date=pl.coalesce(_END, "last_seen")).drop("last_seen")
    return Prepared(records.drop("contradicts"), [*checks, note("stops", reading)])


def _latest_date(records: pl.DataFrame) -> date | None:
    if "unit" in records:
        return None
    dates = [
        pl.when(MONTH_ONLY + name).then(pl.col(name).dt.month_end()).otherwise(name)
        if MONTH_ONLY + name in records
        else pl.col(name)
        for name in ("start_date", "end_date")
    ]
    some_open = records.select((_END.is_null() & ~_ENDED & ~pl.col("lost")).any()).item()
    gap = _STRAY_GAP_DAYS if some_open else _STRAY_GAP_DAYS_IF_ALL_CLOSED
    return last_real_date(records.select(dates[0].append(dates[1])).to_series(), gap)


def _cut(records: pl.DataFrame, as_of: date, given: bool) -> Prepared:
    if "unit" in records:
        raise InputError("as_of has no meaning for durations, since they have no dates to cut at. Remove it.")
    if not given:
        return Prepared(
            records.with_columns(stray=(pl.max_horizontal(_START, _END) > as_of).fill_null(False))
        )
    runs_on = (as_of < _END).fill_null(False)
    return Prepared(
        records.filter((as_of >= _START).fill_null(True)).with_columns(
            end_date=pl.when(~runs_on).then(_END),
            ended=_ENDED & ~runs_on,
            lost=pl.col("lost") & ~runs_on,
            reason=pl.when(~runs_on).then(_REASON),
        )
    )


def _rules(records: pl.DataFrame) -> list[Rule]:
    entry = pl.col("entry_month")
    rules = [
        *general.identified(records),
        present("method"),
        present("ended"),
        Rule(
            "entry_month",
            "is not a whole number of months",
            (entry == entry.floor()) & entry.is_between(0, MAX_HISTORY_MONTHS),
        ),
        *sampling_rules(records),
    ]
    if "start_date" in records:
        rules += [
            present("start_date"),
            Rule("start_date", "is too early to be true", _START >= general.EARLIEST_DATE),
        ]
    if "unit" in records:
        longest = _longest(records["unit"][0])
        return [
            *rules,
            present("duration"),
            Rule("duration", "is negative", pl.col("duration") >= 0),
            Rule(
                "duration",
                f"is over the limit of {MAX_HISTORY_MONTHS:,} months (see duration_unit)",
                pl.col("duration") <= longest,
            ),
        ]
    if "stray" in records:
        rules.append(
            Rule("end_date", "has a date far later than the rest (to keep it, give as_of)", ~pl.col("stray"))
        )
    return [
        *rules,
        Rule("end_date", "is missing, though she stopped", _END.is_not_null() | ~_ENDED),
        Rule("end_date", "is earlier than start_date", _END >= _START),
        Rule(
            "end_date",
            f"is over {MAX_HISTORY_MONTHS:,} months after start_date",
            plus_days(_START, 36_524) >= _END,
        ),
    ]


def _histories(validated: Validated) -> Histories:
    good = validated.good
    accounts: list[Account] = []
    if "unit" not in good:
        good, accounts = general.before_rejected(good, validated.bad, "start_date")
        unseen = pl.col("lost") & _END.is_null()
        accounts.append(
            Account("lost with no contact after the start", good.select(unseen.sum()).item(), "rows")
        )
        good = good.filter(~unseen)
    accounts.append(Account("periods with no method", int((good["method"] == NO_PRODUCT).sum()), "rows"))
    good = good.filter(pl.col("method") != NO_PRODUCT)
    if good.is_empty():
        raise InputError(
            "No row is a period of use that can be followed. Run `fplife check`, and correct the rows."
        )
    good, subjects = general.with_person(good)
    states = {name: product.method for name, product in PRODUCTS.items()} | {"pregnant": "pregnant"}
    good = good.with_columns(
        state=pl.col("method").cast(pl.String).replace_strict(states, return_dtype=STATE),
        product="method",
        entry_month=pl.col("entry_month").fill_null(0).cast(pl.Int16),
    ).sort("person", maintain_order=True)
    checks = [*general.kept_reasons(good, validated.settings), *general.lost_zeros(subjects)]
    shows_failures = good["reason"].count() > 0 or (good["state"] == "pregnant").any()
    if not shows_failures:
        checks.append(note("reasons", "The input has no reasons for stopping, so there is no failure rate."))
    people = general.people_of(good, subjects).with_columns(observed_to=pl.lit(validated.as_of, pl.Date))
    kept = [
        "person",
        "state",
        "product",
        "ended",
        "reason",
        "lost",
        "entry_month",
        *general.descriptions(good),
    ]
    kept += ["age"] * ("age" in good)
    timing: dict[str, Any] = {}
    if "unit" not in good:
        episodes = _from_dates(good, kept, validated.as_of, accounts)
        if people.height == good.height:
            detail = (
                "Nobody has a second row, so no switch is seen. In the tables of switching and prevalence, "
                "all time after a stop counts as non-use."
            )
            checks.append(note("one episode each", detail))
    else:
        episodes = _from_durations(good, kept, checks)
        timing = (
            {"defaults": {"month_length": "fixed"}}
            if good["unit"][0] in _DAYS_IN
            else {"fixed": WHOLE_MONTHS}
        )
    return Histories(
        people,
        episodes.with_columns(
            reason=pl.when(_ENDED & is_method(pl.col("state"))).then(_REASON.fill_null("unknown"))
        ),
        shows_failures=shows_failures,
        dated="unit" not in good,
        blind_after_stops="" if (good["state"] == "pregnant").any() else 'no row has the method "pregnant"',
        checks=checks,
        accounts=accounts,
        **timing,
    )


def _from_durations(rows: pl.DataFrame, kept: list[str], checks: list[Check]) -> pl.DataFrame:
    unit, duration = rows["unit"][0], pl.col("duration")
    start = _START if "start_date" in rows else pl.lit(_STAND_IN_START)
    end = _end_after(start, duration, unit)
    if unit not in _DAYS_IN and (zeros := (rows["duration"] == 0).sum()):
        detail = (
            f"{zeros:,} durations are 0, and count in month 1. A duration is the ordinal month of exit, from 1: "
            "if the column has completed months, add 1 to all of it."
        )
        checks.append(warning("durations of zero", detail))
    given = {"start_given": pl.lit(True)} if "start_date" in rows else {}
    return rows.select(*kept, start_date=start, end_date=end, **given)


def _from_dates(
    rows: pl.DataFrame, kept: list[str], as_of: date | None, accounts: list[Account]
) -> pl.DataFrame:
    # Overlapping exports repeat an episode, which the later one may show as ended.
    order = ["person", "start_date", "state", ~_ENDED, _END.is_null(), -_END.cast(pl.Int32), "reason"]
    distinct = rows.sort(order, nulls_last=True).unique(
        ["person", "start_date", "state"], keep="first", maintain_order=True
    )
    accounts.append(Account("repeats of an episode", rows.height - distinct.height, "rows"))
    until = pl.min_horizontal("cut_date", pl.lit(as_of))
    whole = (until >= _END).fill_null(False)
    periods = distinct.select(
        *(name for name in kept if name not in ("ended", "lost")),
        "start_date",
        until=until,
        end_date=pl.min_horizontal(_END, until),
        ended=_ENDED & whole,
        lost=pl.col("lost") & whole,
    ).sort("person", "start_date", "end_date", maintain_order=True)
    overlapping = periods.select(OVERLAPS.sum()).item()
    accounts.append(
        Account("overlapped an earlier period, so the more effective method counts", overlapping, kind="note")
    )
    periods = without_overlaps(periods)
    episodes = joined_up(periods)
    joined = periods.height - episodes.height
    accounts.append(
        Account("went straight on from a period of the same method, and joined it", joined, kind="note")
    )
    next_day = days_between(_END, following(_START)) <= 1
    conceived_in_use = (
        is_method(pl.col("state")) & _REASON.is_null() & (following(pl.col("state")) == "pregnant") & next_day
    )
    episodes = episodes.with_columns(
        reason=pl.when(conceived_in_use).then(pl.lit("failure", pl.Categorical)).otherwise(_REASON),
        ended=_ENDED | conceived_in_use.fill_null(False),
    )
    conceived = pl.when(_ENDED & (_REASON == "failure")).then(pl.lit("pregnant"))
    episodes = followed_by(episodes, conceived, pl.col("until"), PREGNANCY_DAYS)
    after = pl.when(_ENDED).then(pl.lit("none")).otherwise(pl.lit("unknown"))
    return followed_by(episodes, after, pl.col("until")).drop("until")


FORMAT = Format(
    name="episodes",
    title="a table of episodes",
    fields=_FIELDS,
    convention="tietze",
    prepare=_prepare,
    combine=_combine,
    cut=_cut,
    rules=_rules,
    latest_date=_latest_date,
    build=_histories,
    defaults={"tietze": {"causes": "reasons"}},
    lacks=_lacks,
    more_fields=_durations_with_units,
)
