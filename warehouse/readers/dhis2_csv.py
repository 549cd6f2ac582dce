"""DHIS2's tracker CSV, which has one row for each data value, as one row for each event."""

import polars as pl

from fplife.schemas.errors import InputError
from fplife.schemas.names import name_key
from fplife.warehouse.readers.table import ROW, RawTable

_SIGNATURE = ("event", "dataelement", "value")
_DATES = ("occurredat", "eventdate", "executiondate")
# A woman who enrols again keeps her tracked entity, so that links her better where the export has it.
_PERSON = ("trackedentity", "trackedentityinstance", "enrollment")
# The other columns that describe the event, and not one of its values.
_KEPT = ("program", "programstage", "orgunit", "orgunitname", "scheduledat", "duedate", "createdat")
_MOST_ELEMENTS = 5_000
_REMEDY = "Export the events again, and do not join exports in one file."


def as_events(table: RawTable) -> RawTable:
    """Any other table is returned as it is. An event's row number is that of its first value."""
    named = {name_key(column): column for column in reversed(table.columns)}
    if not all(key in named for key in _SIGNATURE) or not any(key in named for key in _DATES):
        return table
    keys = [key for key in (*_SIGNATURE, *_PERSON, *_DATES, "status", "deleted", *_KEPT) if key in named]
    cells = table.read([named[key] for key in keys])
    values = cells.select(*(_text(named[key]).alias(key) for key in keys), ROW)
    _refuse_row(table, values.filter(pl.col("event").is_null()), "it has no event identifier")

    filled = [key for key in keys if key not in _SIGNATURE and values[key].is_not_null().any()]
    person = next((key for key in _PERSON if key in filled), None)
    if person is None and values.height:
        raise InputError(
            f"{table.name}: these DHIS2 events have no enrollment or tracked entity, so one client's visits "
            "cannot be linked. Export a tracker program's events."
        )
    events = values.unique(["event", *filled], keep="first", maintain_order=True)
    _refuse_row(
        table,
        events.filter(~pl.col("event").is_first_distinct()),
        "its event has another date, status, place or client in an earlier row",
    )
    elements = _elements(table, values, events["event"])

    status = pl.col("status") if "status" in filled else pl.lit(None, pl.String)
    if "deleted" in filled:
        is_deleted = (
            pl.col("deleted").str.to_lowercase().is_in(["true", "1", "vrai", "verdadero", "verdadeiro"])
        )
        # Like a skipped event, a deleted one is no visit, and stays only to be counted as such.
        status = pl.when(is_deleted).then(pl.lit("SKIPPED")).otherwise(status)
    # The date stays even where it is blank, as in a month with only appointments.
    dates = [key for key in _DATES if key in filled] or [key for key in _DATES if key in keys]
    shown = [dates[0], *(key for key in _KEPT if key in filled)]
    about = events.select(
        pl.col(person or "event").alias("subject_id"),
        status.alias("event_status"),
        *(pl.col(key).alias(named[key]) for key in shown),
    )
    return _Events(table, [*about, *elements], events[ROW])


def _text(column: str) -> pl.Expr:
    return pl.col(column).cast(pl.String).str.strip_chars().replace("", None)


def _elements(table: RawTable, values: pl.DataFrame, events: pl.Series) -> list[pl.Series]:
    """For each data element, its value in each of these events."""
    given = values.drop_nulls(["dataelement", "value"]).unique(_SIGNATURE, keep="first", maintain_order=True)
    _refuse_row(
        table,
        given.filter(~pl.struct("event", "dataelement").is_first_distinct()),
        "its event has another value for the same data element in an earlier row",
    )
    names = values["dataelement"].drop_nulls().unique(maintain_order=True)
    if len(names) > _MOST_ELEMENTS:
        raise InputError(
            f"{table.name}: it has {len(names):,} data elements, and the limit is {_MOST_ELEMENTS:,}. "
            "Export only the family planning program."
        )
    placed = given.join(events.to_frame().with_row_index("position"), on="event")
    parts = placed.select("dataelement", "position", "value").partition_by("dataelement", as_dict=True)
    columns = []
    for name in names:
        column = pl.repeat(None, len(events), dtype=pl.String, eager=True).alias(name)
        part = parts.get((name,))
        columns.append(column if part is None else column.scatter(part["position"], part["value"]))
    return columns


def _refuse_row(table: RawTable, rows: pl.DataFrame, problem: str) -> None:
    if rows.height:
        raise InputError(f"{table.name}, data row {rows[ROW][0]}: {problem}. {_REMEDY}")


class _Events(RawTable):
    def __init__(self, values: RawTable, columns: list[pl.Series], rows: pl.Series) -> None:
        super().__init__(values.name, [column.name for column in columns])
        self.decimal_comma, self.rows_by_table = values.decimal_comma, values.rows_by_table
        self._cells, self._rows = columns, rows

    def _load(self, positions: list[int]) -> pl.DataFrame:
        return pl.DataFrame([*(self._cells[p].alias(str(p)) for p in positions), self._rows])
