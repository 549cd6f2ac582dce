"""What a study file for an unseen table should say: its format, its columns, and what is left to settle."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from fplife.schemas.checks import Check
from fplife.schemas.errors import InputError
from fplife.schemas.fields import FILE_COLUMN, SHEET_COLUMN, Field
from fplife.schemas.study import Source
from fplife.transforms.cells import parse_dates
from fplife.transforms.cells.date_spellings import read_date
from fplife.transforms.cells.quoting import code_lines, quotable
from fplife.transforms.drafting import guessing, layouts
from fplife.transforms.drafting.guessing import Column
from fplife.transforms.formats import FORMATS
from fplife.transforms.formats.general import is_like_body_weight
from fplife.transforms.formats.spec import Format
from fplife.transforms.records import matching
from fplife.transforms.shapes.quantity_columns import MAYBE_QUANTITY, QUANTITY_OF

_WIDEST_SEARCHED = 200
_MOST_CATEGORIES = 12
_YEAR_OF_CYCLES = 13
# What a table is taken for when several formats fit it equally.
_USUAL_FORMAT = "visits"


@dataclass
class Proposal:
    format: Format
    fields: dict[str, Field]
    # Our name for a column, and the file's.
    matched: dict[str, str]
    # Our name, and the columns that could be it. The first is used.
    guessed: dict[str, list[str]] = field(default_factory=dict)
    lacking: list[str] = field(default_factory=list)
    # Optional columns that may be in the file. None is used.
    possible: dict[str, list[str]] = field(default_factory=dict)
    # The header of a weight that seems to be in kilograms or pounds.
    body_weight: str | None = None
    dates_unsettled: bool = False
    # The doubts that the audit raised when the draft was tried.
    remedies: list[Check] = field(default_factory=list)
    # Columns that were not read, in a register with a quantity column for each method.
    unread_quantities: list[str] = field(default_factory=list)
    code_lines: list[str] = field(default_factory=list)
    by: list[str] = field(default_factory=list)
    # Other keys of [source] that are in force, each with its value and why.
    settings: dict[str, tuple[Any, str]] = field(default_factory=dict)

    @property
    def quantities(self) -> list[str]:
        """The headers that were taken for a method's quantity."""
        return [header for name, header in self.matched.items() if name.startswith(QUANTITY_OF)]

    @property
    def used(self) -> dict[str, str]:
        return self.matched | {name: headers[0] for name, headers in self.guessed.items()}

    def accept(self, finding: Check) -> bool:
        """A remedy that only says how the table is laid out goes in force, as a guess. Gives whether it did."""
        remedy = finding.remedy
        if "format" in remedy:
            self.format = matching.named_format(remedy["format"])
            self.matched = {name: found for name, found in self.matched.items() if name in self.format.fields}
            self.guessed = {name: found for name, found in self.guessed.items() if name in self.format.fields}
        elif not {FILE_COLUMN, SHEET_COLUMN} & set(remedy.get("columns", {}).get("subject_id", ())):
            return False
        for name in remedy["columns"]:
            self.matched.pop(name, None)
            self.guessed.pop(name, None)
        self.settings["columns"] = (
            remedy["columns"],
            f'it answers the doubt "{finding.name}", by reading {_read_as(remedy["columns"])}',
        )
        return True


def _read_as(columns: Mapping[str, Any]) -> str:
    return " and ".join(
        f"{name} from {headers if isinstance(headers, str) else ' with '.join(headers)}"
        for name, headers in columns.items()
    )


def columns_to_read(headers: Sequence[str]) -> list[str]:
    """All of a register's columns, but of a survey's thousands only those known by name."""
    if len(headers) <= _WIDEST_SEARCHED:
        return list(headers)
    known = {
        found[0]
        for fmt in FORMATS.values()
        for found in matching.match_fields(fmt, headers, Source())[1].values()
    }
    return [header for header in headers if header in known] or list(headers[:_WIDEST_SEARCHED])


def draft_study(file: str, headers: Sequence[str], columns: Mapping[str, Column]) -> Proposal:
    draft = _best_reading(headers, columns)
    if (draft.lacking or draft.guessed) and any(_is_data(header) for header in headers):
        # Its first row would be quoted as headers, and it is someone's record.
        raise InputError(f"{file}: it seems to have no header row. Add a first row that names the columns.")
    _guess_optional(draft, columns)
    used = {name: columns[header] for name, header in draft.used.items() if header in columns}
    draft.settings = layouts.settings_for(draft.fields, used)
    draft.dates_unsettled = _dates_unsettled(draft, used)
    if "where" in draft.settings:
        del used["method"]
    draft.code_lines = [line for name in used for line in _unplaced(name, draft.fields[name], used[name])]
    spare = _spare(draft, columns)
    weights = used["weight"].numbers if "weight" in used else None
    if draft.format.name == _USUAL_FORMAT and weights is not None and is_like_body_weight(weights):
        draft.body_weight = draft.matched.pop("weight")
    if draft.quantities or (draft.format.name == _USUAL_FORMAT and "method" in draft.lacking):
        draft.unread_quantities = [h for h, column in spare.items() if _may_be_quantities(column)]
    elif "quantity" in draft.fields.keys() - draft.used.keys() and any(map(_counts_few, spare.values())):
        # Only offered, since many things are counted in small numbers.
        draft.possible["quantity"] = [header for header, column in spare.items() if _counts_few(column)]
    draft.by = _dimensions(draft, headers, spare)
    return draft


def _is_data(header: str) -> bool:
    reading = read_date(header, century_months=False)
    return bool(reading.day_first or reading.month_first or re.search(r"\d{5}|\d+[/.-]\d+[/.-]\d+|@", header))


def _by_headers(fmt: Format, headers: Sequence[str], source: Source) -> Proposal:
    fields, matches, lacking = matching.match_fields(fmt, headers, source)
    # A field that takes whatever columns are left would leave none to guess from.
    matched = {
        name: found[0]
        for name, found in matches.items()
        if not (lacking and fields[name].leftover) and not name.startswith(MAYBE_QUANTITY)
    }
    return Proposal(fmt, fields, matched, lacking=lacking)


def _best_reading(headers: Sequence[str], columns: Mapping[str, Column]) -> Proposal:
    """The format that a run would recognise, or else the one that headers and guesses come nearest to."""
    nearest = matching.nearest_format(headers, Source())
    if nearest is not None and not _by_headers(nearest, headers, Source()).lacking:
        return _with_guesses(nearest, headers, columns)
    return max(
        (_with_guesses(fmt, headers, columns) for fmt in FORMATS.values()),
        key=_nearness,
    )


def _nearness(draft: Proposal) -> tuple[int, bool, bool]:
    named = sum(not draft.fields[name].leftover for name in draft.matched)
    return named, not draft.lacking, draft.format.name == _USUAL_FORMAT


def _with_guesses(fmt: Format, headers: Sequence[str], columns: Mapping[str, Column]) -> Proposal:
    draft = _by_headers(fmt, headers, Source())
    # Identifiers come last, since a column of dates or codes could pass for one. A format may name what it
    # lacks one field at a time, so there is a second round.
    order = sorted(draft.fields.items(), key=lambda item: (item[1].kind == "id", item[0] != "method"))
    for name, spec in order * 2:
        wanted = re.findall(r"\w+", " ".join(draft.lacking))
        if draft.quantities:  # A "Condoms" column may stand beside a column of methods.
            wanted.append("method")
        if name in draft.used or name not in wanted:
            continue
        spare = _spare(draft, columns)
        found = guessing.candidates(spec, spare, repeats=fmt.name == _USUAL_FORMAT)
        if found := found or [
            h for h in spare if name == "method" and layouts.contraceptives_among_drugs(spec, spare[h])
        ]:
            draft.guessed[name] = found
            source = Source(columns={each: choices[:1] for each, choices in draft.guessed.items()})
            again = _by_headers(fmt, headers, source)
            matched = {each: header for each, header in again.matched.items() if each not in draft.guessed}
            draft = replace(again, matched=matched, guessed=draft.guessed)
    return draft


def _spare(draft: Proposal, columns: Mapping[str, Column]) -> dict[str, Column]:
    taken = {SHEET_COLUMN, *draft.used.values()}
    return {header: column for header, column in columns.items() if header not in taken}


def _guess_optional(draft: Proposal, columns: Mapping[str, Column]) -> None:
    """An unread column of actions would turn removals into insertions, so one that clearly fits is used."""
    for name, spec in draft.fields.items():
        if name in draft.used or spec.required or name == "method" or spec.kind != "code":
            continue
        found = guessing.candidates(spec, _spare(draft, columns), repeats=False)
        rows = guessing.placed_rows(spec, columns[found[0]]) if found else {}
        if (
            len(rows) > 1
            and sum(rows.values()) == len(columns[found[0]].filled)
            and _fits_best(draft, name, columns[found[0]])
        ):
            draft.guessed[name] = found
        elif found:
            draft.possible[name] = found
    if "next_visit_date" in draft.fields.keys() - draft.used.keys() and "visit_date" in draft.used:
        visits = columns[draft.used["visit_date"]]
        draft.possible["next_visit_date"] = guessing.later_dates(visits, _spare(draft, columns))
    if "facility" in draft.fields.keys() - draft.used.keys() and "subject_id" in draft.used:
        clients = columns[draft.used["subject_id"]]
        draft.possible["facility"] = guessing.places(clients, _spare(draft, columns))
        if SHEET_COLUMN in columns and guessing.places(clients, {SHEET_COLUMN: columns[SHEET_COLUMN]}):
            draft.guessed["facility"] = [SHEET_COLUMN, *draft.possible.pop("facility")]
    taken = set(draft.used.values())
    left = {name: [h for h in found if h not in taken] for name, found in draft.possible.items()}
    draft.possible = {name: found for name, found in left.items() if found}


def _fits_best(draft: Proposal, name: str, column: Column) -> bool:
    """Whether no other field fits too, as actions and kinds of client both do with "new" and "follow-up"."""
    return not any(
        len(rows := guessing.placed_rows(spec, column)) > 1 and sum(rows.values()) == len(column.filled)
        for other, spec in draft.fields.items()
        if other != name
    )


def _dates_unsettled(draft: Proposal, used: Mapping[str, Column]) -> bool:
    kinds = {name: draft.fields[name].kind for name in used}
    dates = {name: used[name].text for name, kind in kinds.items() if kind in ("date", "month")}
    calendar = draft.settings.get("date_calendar", [None])[0]
    try:
        parse_dates(
            dates, date_format=None, file="", century_months="month" in kinds.values(), calendar=calendar
        )
    except InputError as error:
        if calendar is None and (named := re.search(r'date_calendar = "([a-z]+)"', error.message)):
            draft.settings["date_calendar"] = named[1], "the dates do not fit the Gregorian calendar"
            return _dates_unsettled(draft, used)
        return True
    return False


def _unplaced(name: str, spec: Field, column: Column) -> list[str]:
    if spec.place is None:
        return []
    unknown = [value for value in column.counts["value"] if spec.place(spec.labels.get(value, value)) is None]
    lines = code_lines(column.filled.filter(column.filled.is_in(unknown)), name) if unknown else []
    return [f"# {name} can be: {', '.join(spec.meanings)}", *lines] if lines and spec.meanings else lines


def _may_be_quantities(column: Column) -> bool:
    """A method's column is blank or zero in the rows of the other methods."""
    if column.numbers is None:  # Ticks
        return 0 < len(column.filled) < 0.9 * len(column.cells) and (column.filled.str.len_chars() == 1).all()
    return 0 < (column.numbers > 0).sum() < 0.9 * len(column.cells)


def _counts_few(column: Column) -> bool:
    numbers = column.numbers
    return numbers is not None and numbers.is_between(1, _YEAR_OF_CYCLES).sum() > 0.6 * len(numbers)


def _dimensions(draft: Proposal, headers: Sequence[str], spare: Mapping[str, Column]) -> list[str]:
    own = replace(draft.format, fields=draft.format.dimensions, more_fields=lambda *_: {})
    names = [
        *(["facility"] if "facility" in draft.used else []),
        *(["age_group"] if {"age", "birth_date"} & draft.used.keys() else []),
        *matching.match_fields(own, headers, Source())[1],
    ]
    few = [
        header
        for header, column in spare.items()
        if 2 <= column.counts.height <= min(_MOST_CATEGORIES, len(column.filled) / 5)
        and len(column.filled) >= 0.8 * len(column.cells)
        and column.numbers is None
        and column.days is None
        and quotable(header)
    ]
    return list(dict.fromkeys([*names, *few]))
