"""Which of a container's sheets, tables or files hold the data."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import polars as pl

from fplife.schemas.errors import InputError, suggest
from fplife.schemas.names import name_key
from fplife.warehouse.readers.table import ROW, RawTable, Score, column_positions


def named_part(name: str, setting: str, wanted: str, parts: Sequence[str]) -> str:
    """The part that a setting names, whatever its case or spacing."""
    if wanted in parts:
        return wanted
    matches = [part for part in parts if name_key(part) == name_key(wanted)]
    if len(matches) != 1:
        raise InputError(f'{name}: {setting} = "{wanted}" names nothing in it. {suggest(wanted, parts)}')
    return matches[0]


def contenders(tables: Mapping[str, RawTable], score: Score) -> dict[str, RawTable]:
    """The best-scoring tables, and any so like them that leaving it out could lose a month's rows."""
    if len(tables) == 1:
        return dict(tables)
    scores = {part: score(table.columns) for part, table in tables.items()}
    top = max(scores, key=lambda part: (scores[part], len(tables[part].columns)))
    best = set(_keys(tables[top]))
    return {
        part: table
        for part, table in tables.items()
        # Where nothing is recognised, a single column is a cover page or a note.
        if (scores[part] == scores[top] and (scores[top] or len(table.columns) >= min(2, len(best))))
        or 3 * len(best.intersection(_keys(table))) >= 2 * len(best)
    }


def several_parts(name: str, setting: str, parts: Sequence[str], cause: str) -> InputError:
    listed = ", ".join(f'"{part}"' for part in parts[:12]) + (", ..." if len(parts) > 12 else "")
    return InputError(
        f"{name}: {listed} could each be the data, {cause}. "
        f'Name the one to read under [source], like {setting} = "{parts[0]}".'
    )


def one_table(name: str, setting: str, tables: Mapping[str, RawTable]) -> RawTable:
    """The only table, or all of them stacked."""
    return next(iter(tables.values())) if len(tables) == 1 else _Stack(name, setting, tables)


def _keys(table: RawTable) -> dict[str, str]:
    """Each column under a key that ignores case and spacing."""
    keys = column_positions([name_key(column) or column for column in table.columns])
    return dict(zip(keys, table.columns, strict=True))


class _Stack(RawTable):
    """Tables one under another. Row numbers run on from each to the next."""

    def __init__(self, name: str, setting: str, tables: Mapping[str, RawTable]) -> None:
        parts = list(tables.values())
        super().__init__(name, parts[0].columns)
        self._setting, self._tables = setting, tables
        self.left_out = {what: is_data for part in parts for what, is_data in part.left_out.items()}
        self.from_1904 = parts[0].from_1904
        hints = {part.decimal_comma for part in parts}
        self.decimal_comma = hints.pop() if len(hints) == 1 else None

    @property
    def parts(self) -> list[RawTable]:
        return [part for table in self._tables.values() for part in table.parts]

    @cached_property
    def _parts(self) -> list[tuple[RawTable, list[str]]]:
        """Each, with its own names for our columns."""
        order, *others = (_keys(table) for table in self._tables.values())
        if any(keys.keys() != order.keys() for keys in others):
            raise several_parts(
                self.name,
                self._setting,
                list(self._tables),
                "and their columns differ, so they cannot be stacked",
            )
        return [(part, list(map(_keys(part).__getitem__, order))) for part in self._tables.values()]

    def labels(self, column: str) -> dict[str, str]:
        merged: dict[str, str] = {}
        for part, names in self._parts:
            for code, label in part.labels(names[self._positions[column]]).items():
                if merged.setdefault(code, label) != label:
                    raise InputError(
                        f'{self.name}, column "{column}": its files give one code different labels. '
                        "Unpack the archive and list the files in `path`, or name one with `table`."
                    )
        return merged

    def _load(self, positions: list[int]) -> pl.DataFrame:
        frames, rows_above = [], 0
        for part, names in self._parts:
            frame = part.read([names[position] for position in positions])
            cells = [pl.col(names[position]).alias(str(position)) for position in positions]
            frames.append(frame.select(*cells, pl.col(ROW) + rows_above))
            rows_above += frame[ROW][-1] if frame.height else 0
        return pl.concat(frames, how="vertical_relaxed")
