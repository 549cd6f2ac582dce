"""The steps from records to monthly counts, each taken when something first needs it."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from functools import cached_property
from pathlib import Path

import duckdb
import polars as pl

from fplife.flows.ingest import Ingested
from fplife.schemas.checks import Account, Check, note, warning
from fplife.schemas.errors import InputError, NothingYet, suggest
from fplife.schemas.study import Settings
from fplife.schemas.vocabulary import SCOPES
from fplife.transforms import dimensions, life_tables
from fplife.transforms.calendars import unexplained_stops
from fplife.transforms.causes import SWITCH, Causes, causes_for, check_cause_sets
from fplife.transforms.comparisons import pairs
from fplife.transforms.drift import volumes
from fplife.transforms.formats.spec import EXTRA, FILE, ROW, Prepared, Validated
from fplife.transforms.histories import Histories
from fplife.transforms.intervals import Intervals, build_intervals
from fplife.transforms.multistate.stays import States
from fplife.transforms.resolution import for_data
from fplife.transforms.sample_design import SampleDesign
from fplife.transforms.scopes import uses_with_sequels
from fplife.transforms.standardization import category_weights, describe_weights
from fplife.transforms.tabulation import Tabulation
from fplife.transforms.tallies import intervals_of_tallies
from fplife.transforms.validation import Quarantine, quarantine
from fplife.transforms.variance import Variance


class Steps:
    """One analysis of ingested records, as they stood at `as_of`."""

    def __init__(self, ingested: Ingested, db: duckdb.DuckDBPyConnection, as_of: date | None = None) -> None:
        self.ingested, self.db, self.format = ingested, db, ingested.format
        self.study = ingested.loaded.study
        self._given_as_of = as_of or self.study.as_of
        self.records_file: Path | None = None

    @cached_property
    def as_of(self) -> date | None:
        """A rejected row never sets it. A format that cuts its rows at as_of sees to that itself."""
        if self._given_as_of:
            return self._given_as_of
        return self.format.latest_date(self.ingested.records if self.format.cut else self.quarantine.good)

    @cached_property
    def _cut(self) -> Prepared:
        if self.format.cut is None or self.as_of is None:
            return Prepared(self.ingested.records)
        cut = self.format.cut(self.ingested.records, self.as_of, self._given_as_of is not None)
        if cut.records.is_empty():
            raise NothingYet(
                f"No row is dated, and recorded, on or before as_of, {self.as_of}. Choose a later date."
            )
        return cut

    @property
    def records(self) -> pl.DataFrame:
        return self._cut.records

    @cached_property
    def quarantine(self) -> Quarantine:
        return quarantine(
            self.records, self.format, self.ingested.headers, self.ingested.settings.max_rejected
        )

    @cached_property
    def histories(self) -> Histories:
        good, bad = self.quarantine.good, self.quarantine.bad
        if good.is_empty():
            raise InputError(f"Every row broke a rule. {self.quarantine.checks[0].detail}")
        return self.format.build(
            Validated(
                good, bad, self.as_of, self.study.source, self.ingested.settings, self.ingested.companion
            )
        )

    @cached_property
    def _resolved(self) -> tuple[Settings, list[Check]]:
        return for_data(self.ingested.settings, self.study.analysis, self.format, self.histories)

    @property
    def settings(self) -> Settings:
        return self._resolved[0]

    @cached_property
    def uses(self) -> pl.DataFrame:
        return uses_with_sequels(self.histories, self.settings, monthly=self.format.monthly)

    @cached_property
    def causes(self) -> dict[str, Causes]:
        histories, tallies = self.histories, self.histories.tallies
        stops = self.uses if tallies is None else tallies
        recorded = {*stops["reason"].unique().drop_nulls().cast(pl.String), *histories.possible_reasons}
        causes = {
            scope: causes_for(
                recorded,
                SCOPES[scope],
                self.settings,
                shows_failures=histories.shows_failures,
                shows_switching=histories.dated or (tallies is not None and SWITCH in recorded),
                few_reasons=histories.few_reasons,
            )
            for scope in self.settings.scopes
        }
        check_cause_sets(self.settings, list(causes.values()))
        return causes

    @cached_property
    def intervals(self) -> dict[str, Intervals]:
        if self.histories.tallies is not None:
            return {
                scope: intervals_of_tallies(self.histories.tallies, scope, causes, self.settings)
                for scope, causes in self.causes.items()
            }
        return {
            scope: build_intervals(self.db, self.histories, self.uses, scope, causes, self.settings)
            for scope, causes in self.causes.items()
        }

    def categories(self, starts: pl.DataFrame, settings: Settings) -> Iterator[tuple[str, pl.Series]]:
        """Each dimension's name, and the category of each of `starts` (episode, person, start_date)."""
        single = {
            name: dimensions.as_categories(
                name,
                dimensions.dimension_values(name, starts, self.histories, settings),
                self.ingested.category_orders.get(name, ()),
            )
            for name in dict.fromkeys(name for names in settings.dimensions.values() for name in names)
        }
        for name, category in single.items() if "person" in starts else ():
            dimensions.refuse_if_personal(name, category, starts["person"])
        for dimension, names in settings.dimensions.items():
            yield dimension, dimensions.crossed(names, single, starts.height)

    @cached_property
    def tabulations(self) -> list[Tabulation]:
        return [
            Tabulation(
                self.db, intervals.frame, category, (scope, dimension), self.causes[scope], self.settings
            )
            for scope, intervals in self.intervals.items()
            if intervals.frame.height
            for dimension, category in self.categories(intervals.frame, self.settings)
        ]

    @property
    def standardized_tabulations(self) -> list[Tabulation]:
        asked = self.settings.standardize
        return [each for each in self.tabulations if asked and each.dimension == asked.dimension]

    @cached_property
    def variance(self) -> Variance:
        clustered = self.settings.variance in ("design", "brr")
        return Variance(self.settings, SampleDesign.of(self.histories.people) if clustered else None)

    @property
    def sizes(self) -> pl.DataFrame:
        """The numbers of episodes in `summaries`, without the cost of the rest."""
        parts = [life_tables.sizes(each, *batch) for each in self.tabulations for batch in each.batches()]
        return pl.concat(parts) if parts else pl.DataFrame()

    @property
    def failures(self) -> pl.DataFrame:
        """For each failure in a calendar, whether it is followed at once by a pregnancy."""
        failed = self.uses.filter(pl.col("reason") == "failure", pl.lit(self.format.monthly))
        return failed.select(
            pregnant=(pl.col("then") == "pregnant") & (pl.col("idle_until") == pl.col("end_date"))
        )

    @cached_property
    def volumes(self) -> pl.DataFrame:
        return volumes(self.quarantine.good)

    @cached_property
    def days_without_data(self) -> int | None:
        newest = self.format.latest_date(self.quarantine.good) if self._given_as_of else None
        return max((self.as_of - newest).days, 0) if self.as_of and newest else None

    @property
    def records_as_read(self) -> pl.DataFrame:
        """Without the columns that were worked out from the others."""
        read = {
            FILE,
            ROW,
            *self.format.fields,
            *(name for headers in self.ingested.headers.values() for name in headers),
        }
        return self.records.select(
            column for column in self.records if column.name in read and column.count()
        )

    def set_records_aside(self, folder: Path) -> None:
        """Move the input rows to a file, and free their memory as soon as the histories are built."""
        self.records_file = folder / "records.parquet"
        self.records_as_read.lazy().sink_parquet(self.records_file, compression="lz4")
        _ = self.volumes, self.days_without_data, self._row_accounts
        nothing = pl.DataFrame(schema=self.records.schema)
        self.ingested.records = nothing
        self._cut = replace(self._cut, records=nothing)
        self.quarantine = replace(self.quarantine, good=nothing)

    def check(self) -> None:
        """Raise now any refusal that a later step would."""
        settings = self.settings
        for name in settings.references:
            known = ["method", *settings.dimensions, *settings.dimension_names]
            if name not in known:
                raise InputError(f'references: "{name}" is not in `by`. {suggest(name, known)}')
        for tables in self.tabulations if settings.references else ():
            next(pairs(tables), None)
        if settings.multistate:
            States.of(settings.multistate, self.histories)
        for tables in self.standardized_tabulations:
            category_weights(tables)
        if self.tabulations and self.variance.design and self.settings.variance == "brr":
            self.variance.design.require_pairs()

    @cached_property
    def _row_accounts(self) -> list[Account]:
        rows = [*self.ingested.accounts, *self.quarantine.accounts, *self.histories.accounts]
        extra = int(self.records[EXTRA].sum()) if EXTRA in self.records else 0
        total = self.records.height + sum(each.count for each in self.ingested.accounts)
        lost = sum(each.count for each in rows if each.unit == "rows" and each.kind == "excluded")
        return [
            Account("rows read", total - extra, "rows", "read"),
            *([Account("further entries in those rows", extra, "rows", "read")] if extra else []),
            *(each for each in rows if each.unit == "rows" and each.count),
            Account("rows used", total - lost, "rows", "entered"),
            *(each for each in rows if each.unit != "rows" and each.count),
        ]

    @property
    def accounts(self) -> list[Account]:
        return [
            *self._row_accounts,
            *(account for each in self.intervals.values() for account in each.accounts),
        ]

    @property
    def checks(self) -> list[Check]:
        stages = (self.ingested, self._cut, self.quarantine, self.histories)
        found = [*(check for stage in stages for check in stage.checks), *self._resolved[1]]
        if "intention" in self.settings.dimension_names and self.histories.tallies is None:
            found += dimensions.unclassed_failures(self.uses, self.histories, self.settings)
        if self.settings.standardize:
            found += [note("standardized", describe_weights(each)) for each in self.standardized_tabulations]
        if self.format.monthly and self.histories.shows_failures and not self.histories.few_reasons:
            found += unexplained_stops(self.uses)
        if not self.tabulations:
            found.append(
                warning("intervals", "No episode of use enters a life table; `exclusions` says why.")
            )
        return list(dict.fromkeys(found))
