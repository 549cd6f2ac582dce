"""Files in, typed records out."""

from pathlib import Path

import polars as pl

from fplife.flows.analysis.reading import files_passed_over, open_tables, read_source, refuse_other_formats
from fplife.flows.analysis.shaping import Shaped, loaded_columns
from fplife.flows.analysis.versioning import Origin
from fplife.schemas.checks import Check, summed
from fplife.schemas.errors import InputError
from fplife.schemas.study import Settings, Source
from fplife.transforms.audit import mended
from fplife.transforms.formats import FORMATS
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

# Pooled surveys differ in many columns, but must not in these.
_ALWAYS_ALIKE = ("weight", "cluster", "in_union", "had_sex")


def ingest(loaded: LoadedStudy, scratch: Path | None = None) -> tuple[Origin, Records]:
    source, files = loaded.study.source, input_files(loaded)
    readings = {}
    for name, opener in open_tables(loaded, files, scratch):
        with opener as opened:
            readings[name] = read_source(name, opened, loaded.study)
    refuse_other_formats({name: FORMATS[each.format] for name, each in readings.items()})
    fmt = FORMATS[next(iter(readings.values())).format]
    counted = {name: count for each in readings.values() for name, count in each.rows.items()}
    rows = {each.name: counted[each.role] for each in files if each.role in counted} | {
        name: counted[name] for name in readings
    }
    unread = [
        *(check for each in readings.values() for check in each.checks),
        *files_passed_over(loaded, files, fmt, scratch),
    ]
    accounts = [account for each in readings.values() for account in each.accounts]
    filled = [cells for each in readings.values() for cells in each.tables if len(cells.rows)]
    if not filled:
        problem = (
            "no row meets `where`. Correct it under [source]"
            if source.where and any(rows.values())
            else "it has a header but no rows. Export the data again"
        )
        raise InputError(f"{next(iter(readings))}: {problem}.")
    readings.clear()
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
    accounts += [account for each in prepared for account in each.accounts]
    records = pooled([each.records for each in prepared])
    prepared.clear()
    combined = fmt.combine(records, source, settings)
    companion = _companion(loaded, fmt, files, rows, scratch)
    checks, accounts = _once_each(checks + combined.checks), summed(accounts + combined.accounts)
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


def _once_each(checks: list[Check]) -> list[Check]:
    """What every month's file has alike is said of the first."""
    distinct: dict[str, Check] = {}
    for check in checks:
        about_a_table = check.question == "input" and not check.doubt
        distinct.setdefault((about_a_table and check.detail.partition(": ")[2]) or check.detail, check)
    return list(distinct.values())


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
            frames.append(
                typed_records(
                    loaded_columns(Shaped(table, table.columns, {}, each.name), second, plain, Settings())[0],
                    plain,
                    [],
                )
            )
        rows[each.name] = frames[-1].height
    return pooled(frames)


def _category_orders(cells: LoadedColumns) -> dict[str, list[str]]:
    return {
        name.removeprefix(DIMENSION): [
            label
            for _, label in sorted(cells.value_labels(name).items(), key=lambda item: (len(item[0]), item[0]))
        ]
        for name in cells.matches
        if name.startswith(DIMENSION)
    }
