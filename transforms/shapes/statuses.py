"""Whether a column headed "Status" is that of the record, or of the client, her test or her marriage."""

import re
from collections.abc import Iterator

import polars as pl

from fplife.schemas.checks import Check, doubt, warning
from fplife.schemas.names import name_key
from fplife.schemas.study import Source
from fplife.transforms.cells import clean_text
from fplife.transforms.shapes.names import last_part
from fplife.transforms.shapes.non_records import PLANNED, VOID

_DONE = (
    r"(?i)(completed?|paid|approved|accepted|final|done|attended|visited|dispensed|filled|valid|ok"
    r"|termin[eé]e?|completad[oa]|conclu[ií]d[oa])$"
)
# Said of records and of clients alike.
_EITHER = {"active", "stopped"}


def _values(cells: pl.Series) -> set[str]:
    return set(clean_text(cells.unique()).drop_nulls().cast(pl.String))


def _is_no_visit(value: str) -> bool:
    return bool(re.match(VOID, value)) or value.lower() in PLANNED


def is_the_records(cells: pl.Series, source: Source) -> bool:
    """Its header or the study says so; or some are completed; or it only marks those that are no visit."""
    values = _values(cells)
    return (
        "event_status" in (*source.columns, *source.codes)
        or name_key(last_part(cells.name) or cells.name) != "status"
        or any(re.match(_DONE, value) for value in values)
        or all(re.match(VOID, value) for value in values)
    )


def passed_over(cells: pl.Series, file: str) -> Iterator[Check]:
    if marks := sorted(filter(_is_no_visit, _values(cells))):
        yield warning(
            "status not read",
            f'{file}: "{cells.name}" says "{marks[0]}" in some rows, which were kept, since it may be about the '
            f'client. If they are not visits, set columns.event_status = "{cells.name}" under [source]. If they '
            "are, list it in `ignore` there.",
            question="input",
            doubt=not last_part(cells.name),
        )


def unclear(cells: pl.Series, fills: pl.DataFrame, file: str, source: Source) -> Iterator[Check]:
    """`fills` has the columns that say who got what, and when."""
    coded = set(map(name_key, source.codes.get("event_status", {})))
    values = _values(cells)
    unknown = [
        value
        for value in values
        if not (_is_no_visit(value) or re.match(_DONE, value) or name_key(value) in coded | _EITHER)
    ]
    if unknown and len(values) > 1:
        yield doubt(
            "status not known",
            f'{file}: fplife does not know {len(unknown):,} of the values in "{cells.name}", so their rows count as '
            'visits. Under [source], map each, as in codes.event_status."R" = "cancelled" and '
            'codes.event_status."P" = "completed", or list the column in `ignore`.',
            question="input",
        )
    text = clean_text(cells).cast(pl.String)
    undone = text.str.contains(r"(?i)^revers(ed|al)$").fill_null(False)
    if undone.any():
        # Accountants write -84 as (84), which is not read as a number, so it would undo nothing.
        bracketed = pl.any_horizontal(pl.all().cast(pl.String).str.contains(r"^\([\d.,]+\)$"))
        stands = ~text.str.contains(VOID).fill_null(False)
        twins = fills.filter(undone).join(
            fills.filter(stands), on=fills.columns, how="semi", nulls_equal=True
        )
        if count := twins.height + fills.filter(undone).filter(bracketed).height:
            yield doubt(
                "reversals not paired",
                f"{file}: {count:,} reversed rows repeat a fill that is not marked reversed, and which was "
                "kept. If they undo it, write their amounts with a minus sign. If it was claimed again, "
                "leave them out with `where` under [source].",
                question="input",
            )
