"""The records as they stood at one date, and the step from them to histories."""

from dataclasses import dataclass, replace
from datetime import date

import polars as pl

from fplife.schemas.checks import Account, Check
from fplife.schemas.errors import InputError, NothingYet
from fplife.schemas.fields import EXTRA, FILE, ROW
from fplife.schemas.study import Settings
from fplife.transforms.formats.spec import Format, Prepared, Validated
from fplife.transforms.histories import Histories
from fplife.transforms.histories.pooling import pooled
from fplife.transforms.histories.resolution import for_data
from fplife.transforms.records import Records
from fplife.transforms.records.quarantine import quarantine


@dataclass(frozen=True)
class Batch(Validated):
    format: Format
    # The settings as the study gave them.
    given: Settings
    category_orders: dict[str, list[str]]
    # For each of our column names, the header that the first file has for it.
    headers: dict[str, str]
    spellings: dict[str, list[str]]
    # Good rows and bad, without the columns that were worked out from the others.
    as_read: pl.DataFrame
    rejected_rows: pl.DataFrame
    days_without_data: int | None
    checks: list[Check]
    accounts: list[Account]


def validate(records: Records, as_of: date | None = None) -> Batch:
    fmt, given = records.format, as_of or records.study.as_of
    # A rejected row never sets as_of. A format that cuts its rows at as_of sees to that itself.
    as_of = given or (fmt.latest_date(records.frame) if fmt.cut else None)
    cut = fmt.cut(records.frame, as_of, given is not None) if fmt.cut and as_of else Prepared(records.frame)
    if as_of and cut.records.is_empty():
        raise NothingYet(f"No row is dated, and recorded, on or before as_of, {as_of}. Choose a later date.")
    rows = cut.records
    parted = quarantine(rows, fmt, records.headers, records.settings.max_rejected)
    if parted.good.is_empty():
        raise InputError(f"Every row broke a rule. {parted.checks[0].detail}")
    newest = fmt.latest_date(parted.good) if given or not fmt.cut else None
    read = {FILE, ROW, *fmt.fields, *(name for headers in records.headers.values() for name in headers)}
    extra = int(rows[EXTRA].sum()) if EXTRA in rows else 0
    return Batch(
        parted.good,
        parted.bad,
        as_of or newest,
        records.study.source,
        records.settings,
        records.companion,
        fmt,
        records.study.analysis,
        records.category_orders,
        next(iter(records.headers.values())),
        records.spellings,
        rows.select(column for column in rows if column.name in read and column.count()),
        parted.rejected_rows,
        max((given - newest).days, 0) if given and newest else None,
        [*records.checks, *cut.checks, *parted.checks],
        [
            Account(
                "rows read",
                rows.height + sum(each.count for each in records.accounts if each.kind == "excluded") - extra,
                "rows",
                "read",
            ),
            Account("further entries in those rows", extra, "rows", "read"),
            *records.accounts,
            *parted.accounts,
        ],
    )


def histories_of(batch: Batch) -> Histories:
    built = replace(batch.format.build(batch), monthly=batch.format.monthly)
    built = pooled(replace(built, settings=batch.settings, category_orders=batch.category_orders))
    settings, unapplied = for_data(batch.settings, batch.given, built)
    accounts = [each for each in (*batch.accounts, *built.accounts) if each.count]
    rows = [each for each in accounts if each.unit == "rows"]
    used = sum(each.count * {"read": 1, "excluded": -1}.get(each.kind, 0) for each in rows)
    return replace(
        built,
        settings=settings,
        as_of=batch.as_of,
        category_orders=built.category_orders | {"period": settings.period_names},
        checks=[*batch.checks, *built.checks, *unapplied],
        accounts=[
            *rows,
            Account("rows used", used, "rows", "entered"),
            *(each for each in accounts if each.unit != "rows"),
        ],
    )
