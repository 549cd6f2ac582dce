"""Undoing mistakes: withdrawing a version, and erasing people."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

from fplife.warehouse.store import files, migrations
from fplife.warehouse.store.connections import Connection, connect, identifier, literal
from fplife.warehouse.store.layout import Layout
from fplife.warehouse.store.working_copy import working_copy
from fplife.warehouse.store.workspace import Workspace

# A survey's identifier is stored after the name of its file or sample.
_HERS = "(subject_id::varchar in (from erased) or regexp_extract(subject_id::varchar, '.*: (.*)', 1) in (from erased))"


def set_withdrawn(
    layout: Layout, work: Workspace, study: str, version: int, withdrawn: bool, patience: float
) -> None:
    with working_copy(layout.database, work.folder, patience) as copy:
        with connect(copy.path, work.folder / "spill") as connection:
            migrations.upgrade(connection, layout.database)
            connection.execute(
                "delete from history.withdrawals where study = ? and version = ?", [study, version]
            )
            if withdrawn:
                now = datetime.now(UTC).replace(tzinfo=None)
                connection.execute("insert into history.withdrawals values (?, ?, ?)", [study, version, now])
            connection.execute("checkpoint")
        copy.replace_original(patience)


def erase(path: Path, work: Workspace, subjects: Sequence[str]) -> set[str]:
    """Gives those who were in this version's file. It is written anew, since deleted rows stay in a file's bytes."""
    new = work.folder / "erased.duckdb"
    with connect(None, work.folder / "spill") as connection:
        connection.execute("create temp table erased as select unnest(?::varchar[]) as id", [list(subjects)])
        connection.execute(f"attach {literal(path)} as old (type duckdb, read_only)")
        columns = _columns(connection)
        named = [table for table, names in columns.items() if "subject_id" in names]
        everyone = " union ".join(
            f"select subject_id::varchar as subject_id from old.{table} where {_HERS}" for table in named
        )
        stored = [subject for (subject,) in connection.execute(everyone).fetchall()]
        if not stored:
            return set()
        connection.execute(
            f"attach {literal(new)} as new (type duckdb); copy from database old to new (schema)"
        )
        for table, names in columns.items():
            hers = _HERS if table in named else "false"
            if (
                {"file", "row"} <= names
                and table not in named
                and "subject_id" in columns.get('"main"."records"', ())
            ):
                hers = f'(file, "row") in (select (file::varchar, "row") from old.main.records where {_HERS})'
            connection.execute(f"insert into new.{table} from old.{table} where not coalesce({hers}, false)")
        connection.execute("checkpoint new")
    new.chmod(files.OWNER_ONLY_FILE)
    files.move_into_place(new, path, files.OWNER_ONLY_FOLDER)
    return {name for subject in stored for name in (subject, subject.rpartition(": ")[2])} & set(subjects)


def _columns(connection: Connection) -> dict[str, set[str]]:
    rows = connection.execute(
        "select schema_name, table_name, list(column_name) from duckdb_columns() semi join duckdb_tables() "
        "using (database_name, schema_name, table_name) where database_name = 'old' group by all"
    ).fetchall()
    return {f"{identifier(schema)}.{identifier(table)}": set(names) for schema, table, names in rows}
