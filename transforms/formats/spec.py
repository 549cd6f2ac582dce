"""What a format module provides."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal

import polars as pl

from fplife.schemas.checks import Account, Check
from fplife.schemas.contracts import Rule
from fplife.schemas.study import Settings, Source
from fplife.transforms.histories import Histories

ROW, FILE = "row", "file"
# Prefixes of the columns that mark what was found in another column's cells.
UNREADABLE, UNPLACED, KEPT, MONTH_ONLY = "unreadable:", "unplaced:", "kept:", "month only:"
# Marks the further records that one row of a file gave.
EXTRA = "extra"


@dataclass(frozen=True)
class Field:
    """One column that a format reads.

    `raw` is text with its blanks kept, `id` text that identifies and is never quoted, `key` the same where
    no two rows share it (so it need not be tidied), `label` text for which
    value labels are shown, `month` a date that may be a century-month, and `code` a label that `place` puts
    into the vocabulary.
    """

    kind: Literal["raw", "id", "key", "label", "code", "number", "date", "month"]
    synonyms: Sequence[str] = ()
    required: bool = False
    place: Callable[[str], str | None] | None = None
    # What `codes` may map a value to.
    meanings: Sequence[str] = ()
    # What becomes of a value that `place` does not know, given its rows and the file's, if its row stands.
    otherwise: Callable[[str, int, int], str] | None = None
    # Words that may follow a number, in the singular.
    units: Sequence[str] = ()
    # Labels for files that have lost theirs.
    labels: Mapping[str, str] = field(default_factory=dict)
    # Whether it must never be a dimension, beside identifiers, dates and raw text.
    personal: bool = False
    # Whether it takes its column only if no other field does.
    leftover: bool = False
    # Whether it may be a column that another field has too.
    shared: bool = False
    # Given the settings, whether it is worth loading.
    needed: Callable[[Settings], bool] = lambda _: True


@dataclass(frozen=True)
class Prepared:
    records: pl.DataFrame
    checks: list[Check] = field(default_factory=list)
    accounts: list[Account] = field(default_factory=list)


@dataclass(frozen=True)
class Validated:
    """The records as they stood at `as_of`, parted by the row contract."""

    good: pl.DataFrame
    bad: pl.DataFrame
    as_of: date | None
    source: Source
    settings: Settings
    # The records of the format's second file, if it has one.
    companion: pl.DataFrame | None


@dataclass(frozen=True)
class Format:
    name: str
    # How messages name it, such as "a DHS individual recode".
    title: str
    fields: Mapping[str, Field]
    convention: str
    rules: Callable[[pl.DataFrame], list[Rule]]
    build: Callable[[Validated], Histories]
    # The default `as_of`.
    latest_date: Callable[[pl.DataFrame], date | None] = lambda _: None
    # Works on one file's typed records, which it is given with the file's name.
    prepare: Callable[[pl.DataFrame, str, Source], Prepared] = lambda records, *_: Prepared(records)
    # Works on all files' records together.
    combine: Callable[[pl.DataFrame, Source, Settings], Prepared] = lambda records, *_: Prepared(records)
    # Leaves out the rows that did not exist at as_of. It is told whether the study gave that date.
    cut: Callable[[pl.DataFrame, date, bool], Prepared] | None = None
    # Settings that it brings, under the convention named, or under every one ("*").
    defaults: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    # Names for columns that can be asked for in `by`.
    dimensions: Mapping[str, Field] = field(default_factory=dict)
    # Dimensions that it works out even where the file has a column of that name.
    derives: Sequence[str] = ()
    # Whether its histories are in whole calendar months.
    monthly: bool = False
    # Given the fields found and the headers, what is missing beyond the fields marked required.
    lacks: Callable[[set[str], Sequence[str]], list[str]] = lambda *_: []
    # Fields that depend on the headers, such as numbered columns.
    more_fields: Callable[[Sequence[str], Source], dict[str, Field]] = lambda *_: {}
    # Names beside its fields for which a study may give `codes`.
    more_codes: Sequence[str] = ()
    # The fields of the file that `pregnancies` names, for a format that needs one.
    companion: Mapping[str, Field] | None = None
    # Added to the message about a missing column.
    advice: str = ""

    def fields_for(self, headers: Sequence[str], source: Source) -> dict[str, Field]:
        return {**self.fields, **self.more_fields(headers, source)}
