"""A reader's table through the shapes, to the columns that a format needs."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import PurePath

import polars as pl

from fplife.flows.runtime.progress import tracked
from fplife.schemas.checks import Account, Check, doubt, note, warning
from fplife.schemas.errors import InputError
from fplife.schemas.fields import FILE_COLUMN, SHEET_COLUMN, Field
from fplife.schemas.names import name_key
from fplife.schemas.spellings import place_action
from fplife.schemas.study import Settings, Source
from fplife.transforms.cells import clean_text, parse_dates
from fplife.transforms.formats import FORMATS
from fplife.transforms.formats.spec import Format
from fplife.transforms.records import matching
from fplife.transforms.records.matching import Matches
from fplife.transforms.records.typed import LoadedColumns
from fplife.transforms.shapes import filling, header_rows, non_records, repeats, statuses
from fplife.transforms.shapes.names import last_part
from fplife.warehouse import readers
from fplife.warehouse.readers import ROW

_WIDEST_SEARCHED = 200
# The cells, how many rows they were, and what was done to them.
Loaded = tuple[LoadedColumns, int, list[Check], list[Account]]
_ISO_DATE = r"\d{4}-\d\d-\d\d"
_OTHER_DATE = r"^(\d\d?[-/. ]\w{1,9}[-/. ]\d\d|\d{4}[/.]\d|\p{L}{3,9}\.? \d\d?,? \d{4})"


@dataclass
class Shaped:
    table: readers.RawTable
    # With side-by-side visits as one set, and without @file and @sheet.
    headers: list[str]
    repeats: repeats.Repeats
    name: str = ""
    applied: list[str] = field(default_factory=list)

    def sources(self, headers: Sequence[str]) -> list[str]:
        """The table's own columns that these are made from."""
        own = (column for header in headers for column in self.repeats.get(header, {0: header}).values())
        return [column for column in dict.fromkeys(own) if column not in (FILE_COLUMN, SHEET_COLUMN)]

    def peek(self, headers: Sequence[str]) -> pl.DataFrame:
        firsts = {header: self.sources([header])[0] for header in headers if self.sources([header])}
        top = self.table.peek(list(dict.fromkeys(firsts.values())))
        return pl.DataFrame([top[column].alias(header) for header, column in firsts.items()])

    def read(self, headers: Sequence[str]) -> pl.DataFrame:
        return self.stacked(self.table.read(self.sources(headers)), headers)

    def stacked(self, cells: pl.DataFrame, headers: Sequence[str]) -> pl.DataFrame:
        wanted = {stem: columns for stem, columns in self.repeats.items() if stem in headers}
        return repeats.stacked(cells, wanted, ROW) if wanted else cells


def shaped(table: readers.RawTable, source: Source) -> Shaped:
    def score(headers: Sequence[str]) -> int:
        return matching.header_score(headers, source)

    def is_a_visits_date(header: str) -> bool:
        return any(
            "visit_date" in matching.match_fields(fmt, [header], source)[1] for fmt in FORMATS.values()
        )

    applied = []
    narrow = len(table.header) <= _WIDEST_SEARCHED
    if (
        narrow
        and table.below
        and (found := header_rows.joined(table.above, table.header, table.below, score))
    ):
        table.rehead(*found)
        applied.append("its header's rows were joined")
    table = readers.as_events(table)
    ignored = set(map(name_key, source.ignore))
    kept = [column for column in table.columns if name_key(column) not in ignored] if narrow else []
    side_by_side = repeats.find(kept, is_a_visits_date)
    headers = repeats.headers_of(table.columns, side_by_side)
    fmt = matching.nearest_format(headers, source) if side_by_side else None
    if fmt is None or "visit_date" not in fmt.fields or _has_a_row_for_each_visit(table, fmt, source):
        return Shaped(table, table.columns, {}, table.name, applied)
    return Shaped(
        table, headers, side_by_side, table.name, [*applied, "visits side by side were made into rows"]
    )


def _has_a_row_for_each_visit(table: readers.RawTable, fmt: Format, source: Source) -> bool:
    """It can be read as it stands, and its clients come back on further rows, so "Date 2" is something else."""
    _, matches, lacking = matching.match_fields(fmt, [*table.columns, FILE_COLUMN, SHEET_COLUMN], source)
    if lacking:
        return False
    clients = table.read([column for column in matches["subject_id"] if column in table.columns]).drop(ROW)
    return 0 < clients.n_unique() < 0.75 * clients.height if clients.width else False


def loaded_columns(part: Shaped, fmt: Format, source: Source, settings: Settings) -> Iterator[Loaded]:
    """In lots, where the format allows, so that a long table need not fit in memory."""
    table = part.table
    fields, matches = matching.match_columns(
        fmt, part.name, [*part.headers, FILE_COLUMN, SHEET_COLUMN], source, settings
    )
    actions = _columns_of_actions(part, fields, matches, source)
    wanted = list(dict.fromkeys([*(column for found in matches.values() for column in found), *actions]))
    places = {
        FILE_COLUMN: _stem(part.name.removesuffix(f', sheet "{table.sheet}"')),
        SHEET_COLUMN: table.sheet,
    }
    asked = readers.condition_columns(source.where or "", [*table.columns, *places])
    columns = [column for column in dict.fromkeys([*part.sources(wanted), *asked]) if column not in places]
    above = pl.DataFrame()

    def shape(cells: pl.DataFrame, fields: dict[str, Field], matches: Matches) -> Loaded:
        nonlocal above
        rows, accounts, checks = cells.height, [], []
        if fmt.audited:
            cells = _without_totals(
                cells, part, matches, source, whole_table=cells.height < readers.LOT_ROWS and not above.height
            )
            accounts.append(Account("totals", rows - cells.height, "rows"))
        cells = _filled(
            pl.concat([above, cells], how="vertical_relaxed") if above.height else cells,
            part,
            source,
            dittos=fmt.audited,
        )
        cells, above = cells.slice(above.height), cells.tail(1)
        cells = cells.with_columns(
            pl.lit(value or None, pl.Categorical).alias(name)
            for name, value in places.items()
            if name in (*wanted, *asked)
        )
        if source.where:
            seen = _with_dates(cells.select(*asked, ROW), part, source)
            meets = readers.meets(seen, source.where, part.name)
            checks += _blanks_left_out(
                seen.filter(~meets), cells.filter(~meets), fields, matches, part, source.where
            )
            accounts.append(Account("not meeting `where`", int((~meets).sum()), "rows"))
            checks += _methods_left_out(cells.filter(~meets), fields, matches, asked, part.name)
            cells = cells.filter(meets)
        cells = part.stacked(cells, wanted)
        if fmt.audited:
            _refuse_names(cells, matches, part, source)
            checks += _missing_visits(part, matches)
        if "event_status" in matches:
            status = cells[matches["event_status"][0]]
            if statuses.is_the_records(status, source):
                said = ("subject_id", "visit_date", "method", "quantity", "days_supply")
                fills = cells.select(list({column for name in said for column in matches.get(name, [])}))
                checks += statuses.unclear(status, fills, part.name, source)
            else:
                checks += statuses.passed_over(status, part.name)
                matches = {name: found for name, found in matches.items() if name != "event_status"}
        fields, matches = _with_removals(cells, actions, fields, matches, part)
        if any(name_key(last_part(column)) for found in matches.values() for column in found) and fmt.audited:
            part.applied.append("headers were matched by their last part")
        if part.applied:
            checks.append(
                note("shapes", f"{part.name}: {'; '.join(dict.fromkeys(part.applied))}.", question="input")
            )
        labelled = [
            c for each, found in matches.items() if fields[each].kind in ("label", "code") for c in found
        ]
        labels = {
            column: found
            for column in labelled
            if column in table.columns and (found := table.labels(column))
        }
        loaded = LoadedColumns(
            part.name, cells, cells[ROW], fields, matches, labels, table.decimal_comma, table.from_1904
        )
        return loaded, rows, checks, accounts

    lots = table.lots(columns) if fmt.dated_by else [table.read(columns)]
    for lot in tracked(lots, "Reading rows", table.likely_lots()):
        yield shape(lot, fields, matches)


def _stem(name: str) -> str:
    """With its folders, where the name has them because files share their own."""
    path = PurePath(re.split(r"(?i)\.zip, ", name)[-1].removesuffix(".gz"))
    return (path.parent / path.stem).as_posix()


def _refuse_names(cells: pl.DataFrame, matches: Matches, part: Shaped, source: Source) -> None:
    """Health records keep an identifier under "Patient", and clinics her name."""
    for column in matches.get("subject_id", []) if "subject_id" not in source.columns else []:
        if name_key(column) in ("patient", "subject"):
            values = cells[column].drop_nulls().head(_WIDEST_SEARCHED).cast(pl.String)
            if 2 * values.str.contains(r"\d").sum() < len(values):
                raise InputError(
                    f'{part.name}: "{column}" seems to hold names, which women share and spell in several ways. '
                    "Under [source], set columns.subject_id to the column that identifies a client."
                )


def _missing_visits(part: Shaped, matches: Matches) -> list[Check]:
    dates = part.repeats.get(matches.get("visit_date", [""])[0], {1: ""})
    missing = [str(number) for number in range(1, max(dates)) if number not in dates]
    detail = (
        f"{part.name}: visits are side by side, but no date was found for visit {', '.join(missing[:5])}, so it "
        "was not read. Head its columns like those of the others, and number them from 1."
    )
    return [doubt("unread visits", detail, question="input")] if missing else []


def _with_dates(cells: pl.DataFrame, part: Shaped, source: Source) -> pl.DataFrame:
    """For a `where` that names a date. As text, 31/01/2001 would come after 2010-01-01."""
    written = {
        column.name: column
        for column in cells
        if column.dtype in (pl.String, pl.Categorical)
        and re.search(_ISO_DATE, source.where or "")
        and column.unique().cast(pl.String).str.contains(_OTHER_DATE).sum() * 10 > column.n_unique()
    }
    parsed = parse_dates(
        written,
        date_format=source.date_format,
        file=part.name,
        swap_back=source.swapped_dates,
        calendar=source.date_calendar,
        timezone=source.timezone,
        from_1904=part.table.from_1904,
    )
    return cells.with_columns(each.values.alias(name) for name, each in parsed.items())


def _blanks_left_out(
    seen: pl.DataFrame,
    cells: pl.DataFrame,
    fields: dict[str, Field],
    matches: Matches,
    part: Shaped,
    where: str,
) -> list[Check]:
    """In SQL a blank is neither equal to a value nor different from it. Both frames have the rows left out."""
    if not any(clean_text(column).has_nulls() for column in seen):
        return []
    unknown = cells.filter(readers.meets(seen, f"({where}\n) is null", part.name))
    column = matches.get("method", [""])[0]
    if column in unknown and (place := fields["method"].place):
        methods = clean_text(unknown[column]).cast(pl.String)
        known = [value for value in methods.drop_nulls().unique() if place(value)]
        unknown = unknown.filter(methods.is_in(known))
    detail = (
        f"{part.name}: `where` leaves out {unknown.height:,} rows only because a cell is blank or unreadable. Say "
        "which is meant under [source]: coalesce(CONDITION, true) keeps them, and coalesce(CONDITION, false) does not."
    )
    return [doubt("blanks left out by where", detail, question="input")] if unknown.height else []


def _without_totals(
    cells: pl.DataFrame, part: Shaped, matches: Matches, source: Source, *, whole_table: bool
) -> pl.DataFrame:
    """A total lacks a client or a date, and says somewhere that it is one, or has only figures and no method."""
    keys = [
        part.sources(matches[name])[-1:]
        for name in ("subject_id", "visit_date", "start_date")
        if name in matches
    ]
    names = list(dict.fromkeys(key[0] for key in keys if key))
    if not any(cells[name].has_nulls() for name in names):
        return cells
    lacking = cells.filter(pl.any_horizontal(cells[name].is_null() for name in names))[ROW].implode()
    methods = part.sources(matches.get("method", []))
    # The word may be in a column that is not loaded, but a long table is not read twice for that.
    whole = (
        part.table.read(list({*part.table.columns[:_WIDEST_SEARCHED], *names, *methods}))
        if whole_table
        else cells
    )
    whole = whole.filter(pl.col(ROW).is_in(lacking))
    # A blank that is to be filled down is no sign, or a note such as "total 200" would lose her visit.
    down = set(map(name_key, source.fill_down))
    blank = pl.all_horizontal(whole[name].is_null() for name in names)
    lacks = pl.any_horizontal(blank, *(whole[name].is_null() for name in names if name_key(name) not in down))
    is_total = lacks & non_records.names_a_total(whole.drop(ROW)) | non_records.names_a_total(whole[names])
    if methods:
        no_method = pl.all_horizontal(whole[name].is_null() for name in methods)
        is_total |= blank & no_method & non_records.has_only_figures(whole.drop(ROW))
    totals = whole.filter(is_total)[ROW]
    part.applied += ["totals were left out"] * (len(totals) > 0)
    return cells.filter(~pl.col(ROW).is_in(totals.implode()))


def _filled(cells: pl.DataFrame, part: Shaped, source: Source, *, dittos: bool) -> pl.DataFrame:
    keys = {name_key(column): column for column in part.table.columns}
    for name in source.fill_down:
        if name_key(name) not in keys:
            raise InputError(
                f'{part.name}: fill_down names "{name}", which is not a column. Check it against the header row.'
            )
    down = {keys[name_key(name)] for name in source.fill_down}
    columns = []
    for column in cells.drop(ROW):
        plain = filling.without_words_for_blank(column, source.missing) if source.missing else column
        columns.append(
            filling.filled_down(plain, blanks=column.name in down) if dittos or column.name in down else plain
        )
        part.applied += ["values were filled down"] * (
            columns[-1] is not plain and columns[-1].count() >= plain.count()
        )
    return pl.DataFrame([*columns, cells[ROW]])


def _columns_of_actions(
    part: Shaped, fields: dict[str, Field], matches: Matches, source: Source
) -> list[str]:
    """Where no header names the action, the columns that could have removals in them."""
    if "action" not in fields or "action" in matches:
        return []
    taken = {column for found in matches.values() for column in found}
    ignored = set(map(name_key, source.ignore))
    spare = [h for h in part.headers[:_WIDEST_SEARCHED] if h not in taken and name_key(h) not in ignored]

    def is_of_actions(column: pl.Series) -> bool:
        values = clean_text(column).drop_nulls().cast(pl.String)
        return 2 * sum(place_action(value) is not None for value in values) > len(values) or any(
            place_action(value) == "removed" for value in values
        )

    return (
        [
            *matches.get("client_status", []),
            *(column.name for column in part.peek(spare) if is_of_actions(column)),
        ]
        if spare
        else matches.get("client_status", [])
    )


def _with_removals(
    cells: pl.DataFrame, columns: Sequence[str], fields: dict[str, Field], matches: Matches, part: Shaped
) -> tuple[dict[str, Field], Matches]:
    """A column with removals in it is the action, whatever its header. Only its removals are taken from it."""
    for column in columns:
        values = clean_text(cells[column].unique()).drop_nulls().cast(pl.String)
        if len(values) <= _WIDEST_SEARCHED and "removed" in map(place_action, values):
            part.applied.append(f'removals were read from the column "{column}"')
            action = replace(
                fields["action"],
                place=lambda text: "removed" if place_action(text) == "removed" else None,
                lenient=True,
            )
            return fields | {
                "action": action,
                "client_status": replace(fields["client_status"], lenient=True),
            }, matches | {"action": [column]}
    return fields, matches


def _methods_left_out(
    cells: pl.DataFrame, fields: dict[str, Field], matches: Matches, asked: Sequence[str], file: str
) -> list[Check]:
    """A list of the drugs to keep does not grow when a new brand comes."""
    column, place = matches.get("method", [""])[0], fields["method"].place if "method" in matches else None
    if place is None or list(asked) != [column]:
        return []
    counts = clean_text(cells[column]).drop_nulls().cast(pl.String).rename("value").value_counts().rows()
    rows = sum(count for value, count in counts if place(value) not in (None, "none"))
    detail = (
        f"{file}: `where` leaves out {rows:,} rows of contraceptives. Unless that is meant, add them to it."
    )
    return [warning("left out by where", detail, question="input")] if rows else []
