"""Files in, typed records out."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

import polars as pl

from fplife.flows.analysis.versioning import Origin
from fplife.schemas.checks import Check
from fplife.schemas.errors import InputError
from fplife.schemas.study import Settings, Source
from fplife.transforms.audit import mended
from fplife.transforms.audit.input import files_left_out, of_table, parts_left_out
from fplife.transforms.formats.spec import Format, for_format
from fplife.transforms.histories import DIMENSION
from fplife.transforms.records import Records, matching
from fplife.transforms.records.typed import (
    LoadedColumns,
    pooled,
    spellings,
    typed_records,
    uneven_columns,
    unused_codes,
)
from fplife.warehouse import readers
from fplife.warehouse.inputs import PREGNANCIES, InputFile, input_files
from fplife.warehouse.study_file import LoadedStudy

_MOST_TRIED = 20
# Pooled surveys differ in many columns, but must not in these.
_ALWAYS_ALIKE = ("weight", "cluster", "in_union", "had_sex")


def open_tables(
    loaded: LoadedStudy, files: list[InputFile], scratch: Path | None
) -> Iterator[tuple[str, AbstractContextManager[readers.RawTable]]]:
    """Each table of records, with its name for messages, ready to be opened."""
    source = loaded.study.source
    dictionary = loaded.folder / source.dictionary if source.dictionary else None
    options = readers.ReadOptions(source.sheet, source.encoding, dictionary, source.table)
    if loaded.frame is not None:
        table = readers.table_from_frame(loaded.frame)
        yield table.name, nullcontext(table)
    elif source.query:
        table = readers.query_tables(
            {each.role: each.path for each in files if each.role in source.tables},
            source.query,
            options,
            scratch,
        )
        yield table.name, nullcontext(table)
    else:
        for each in (each for each in files if not each.role):
            yield (
                each.name,
                readers.open_table(
                    each.path,
                    score=lambda cells: matching.header_score(cells, source),
                    options=options,
                    scratch=scratch,
                ),
            )


def ingest(loaded: LoadedStudy, scratch: Path | None = None) -> tuple[Origin, Records]:
    source, files = loaded.study.source, input_files(loaded)
    fmt, filled, rows, unread = _read(loaded, files, scratch)
    settings = for_format(loaded.study.analysis, fmt)
    headers = {cells.file: {name: found[0] for name, found in cells.matches.items()} for cells in filled}
    orders = _category_orders(filled[0])
    checks = [
        *unread,
        *unused_codes(filled, source),
        *uneven_columns(filled, _ALWAYS_ALIKE if fmt.monthly else None),
    ]
    actions = spellings(filled, "action")
    prepared = [
        fmt.prepare(
            typed_records(cells, source, [each for each in filled if each is not cells]), cells.file, source
        )
        for cells in filled
    ]
    filled.clear()  # Each stage is a copy of the input, so the one before is let go at once.
    checks += [check for each in prepared for check in each.checks]
    accounts = [account for each in prepared for account in each.accounts]
    records = pooled([each.records for each in prepared])
    prepared.clear()
    combined = fmt.combine(records, source, settings)
    companion = _companion(loaded, fmt, files, rows, scratch)
    checks, accounts = checks + combined.checks, accounts + combined.accounts
    return Origin(loaded, fmt.name, settings, files, rows), mended(
        Records(
            combined.records,
            fmt,
            loaded.study,
            settings,
            headers,
            orders,
            companion,
            checks,
            accounts,
            actions,
        )
    )


def _read(
    loaded: LoadedStudy, files: list[InputFile], scratch: Path | None
) -> tuple[Format, list[LoadedColumns], dict[str, int], list[Check]]:
    """The format, the cells of each file that has any, every file's number of rows, and what was left unread."""
    source, given = loaded.study.source, loaded.study.analysis
    fmt: Format | None = None
    tables: list[LoadedColumns] = []
    rows: dict[str, int] = {}
    unread: list[Check] = []
    for name, opener in open_tables(loaded, files, scratch):
        with opener as opened:
            table = readers.as_events(opened)
            found = matching.recognise(name, table.columns, source)
            if fmt is not None and found is not fmt:
                raise InputError(
                    f"{name} looks like {found.title}, but {tables[0].file} is {fmt.title}. "
                    "A study's files must all be of one format: narrow `path`, or set `format`."
                )
            fmt = found
            tables.append(_load(name, table, fmt, source, for_format(given, fmt)))
            rows |= {
                each.name: table.rows_by_table[each.role]
                for each in files
                if each.role in table.rows_by_table
            }
            rows[name] = len(tables[-1].rows)
            unread += parts_left_out(name, opened.left_out)
            unread += of_table(tables[-1], table.columns, table.peek, source) if fmt.audited else ()
    assert fmt is not None
    filled = [cells for cells in tables if len(cells.rows)]
    if not filled:
        raise InputError(f"{tables[0].file}: it has a header but no rows. Export the data again.")
    near = readers.passed_over(source.path or [], loaded.folder, [each.path for each in files])[:_MOST_TRIED]
    unread += files_left_out({path.name: _has_format(path, fmt, source, scratch) for path in near})
    return fmt, filled, rows, _once_each(unread)


def _has_format(path: Path, fmt: Format, source: Source, scratch: Path | None) -> bool:
    with (
        suppress(InputError),
        readers.open_table(
            path, score=lambda cells: matching.fit(fmt, cells, source), scratch=scratch
        ) as table,
    ):
        return not matching.match_fields(fmt, readers.as_events(table).columns, source)[2]
    return False


def _once_each(checks: list[Check]) -> list[Check]:
    """What every month's file has alike is said of the first."""
    return list(
        {check.detail.partition(": ")[2] or check.detail: check for check in reversed(checks)}.values()
    )[::-1]


def _companion(
    loaded: LoadedStudy, fmt: Format, files: list[InputFile], rows: dict[str, int], scratch: Path | None
) -> pl.DataFrame | None:
    """The pregnancy file's records. Their number is added to `rows`."""
    source = loaded.study.source
    if fmt.companion is None:
        if source.pregnancies:
            raise InputError(f"The input is {fmt.title}, which has no pregnancy file. Remove `pregnancies`.")
        return None
    if not source.pregnancies:
        raise InputError(
            f"{next(iter(rows))} is {fmt.title}, whose pregnancies are in a file of their own (its name has "
            '"FemPreg" in it). Name it with --pregnancies FILE, or under [source] with pregnancies = "FILE".'
        )
    second = Format("pregnancies", "a pregnancy file", fmt.companion, fmt.convention, fmt.rules, fmt.build)
    dictionary = loaded.folder / source.pregnancy_dictionary if source.pregnancy_dictionary else None
    plain = Source(decimal_comma=source.decimal_comma)
    frames = []
    for each in (each for each in files if each.role == PREGNANCIES):
        with readers.open_table(
            each.path,
            score=lambda cells: matching.fit(second, cells, plain),
            options=readers.ReadOptions(encoding=source.encoding, dictionary=dictionary),
            scratch=scratch,
        ) as table:
            frames.append(typed_records(_load(each.name, table, second, plain, Settings()), plain, []))
        rows[each.name] = frames[-1].height
    return pooled(frames)


def _load(
    name: str, table: readers.RawTable, fmt: Format, source: Source, settings: Settings
) -> LoadedColumns:
    fields, matches = matching.match_columns(fmt, name, table.columns, source, settings)
    frame = table.read(list(dict.fromkeys(column for found in matches.values() for column in found)))
    labelled = [c for each, found in matches.items() if fields[each].kind in ("label", "code") for c in found]
    labels = {column: found for column in labelled if (found := table.labels(column))}
    return LoadedColumns(name, frame, frame[readers.ROW], fields, matches, labels, table.decimal_comma)


def _category_orders(cells: LoadedColumns) -> dict[str, list[str]]:
    return {
        name.removeprefix(DIMENSION): [
            label
            for _, label in sorted(cells.value_labels(name).items(), key=lambda item: (len(item[0]), item[0]))
        ]
        for name in cells.matches
        if name.startswith(DIMENSION)
    }
