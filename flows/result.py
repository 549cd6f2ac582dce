"""The tables of one analysis, each computed when first asked for."""

from collections.abc import Iterable
from dataclasses import asdict
from datetime import date
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from fplife.flows import groups
from fplife.flows.alerts import judge_alerts
from fplife.flows.display import rates_text, study_title
from fplife.flows.multistate import Multistate
from fplife.flows.risk_model import risk_model
from fplife.flows.steps import Steps
from fplife.flows.versioning import code_version, settings_json
from fplife.schemas.checks import Check
from fplife.schemas.errors import InputError
from fplife.schemas.study import Settings
from fplife.schemas.tables import AGGREGATES, PERSON_LEVEL, VERSIONS
from fplife.transforms import life_tables
from fplife.transforms.comparisons import comparisons
from fplife.transforms.decomposition import decomposition
from fplife.transforms.rates import rates
from fplife.transforms.standardization import standardized
from fplife.transforms.visits.activity import overdue

if TYPE_CHECKING:
    from fplife.warehouse.report import Facts


def as_table(name: str, frames: Iterable[pl.DataFrame]) -> pl.DataFrame:
    table = (AGGREGATES | PERSON_LEVEL)[name]
    parts = [frame.select(*table.columns) for frame in frames if frame.height]
    alike = (pl.concat(list(run)) for _, run in groupby(parts, key=lambda part: part.dtypes))
    return pl.concat([table.empty(), *map(table.conform, alike)], rechunk=True)


def checks_table(checks: Iterable[Check]) -> pl.DataFrame:
    rows = [(c.name, c.severity, "passed" if c.passed else "failed", c.detail) for c in checks]
    return pl.DataFrame(rows, AGGREGATES["checks"].schema, orient="row")


class Result:
    """What `fplife.analyze` returns. Each table is a polars frame; docs/tables.md has their columns."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps

    @property
    def name(self) -> str:
        return self._steps.ingested.loaded.name

    @property
    def format(self) -> str:
        return self._steps.format.name

    @property
    def as_of(self) -> date | None:
        return self._steps.as_of

    @property
    def settings(self) -> Settings:
        """The settings used, with those from the convention and the format filled in."""
        return self._steps.settings

    @cached_property
    def rates(self) -> pl.DataFrame:
        steps = self._steps
        plain = [frame for each in steps.tabulations for frame in rates(each, steps.variance)]
        means = [
            frame for each in steps.standardized_tabulations for frame in standardized(each, steps.variance)
        ]
        return as_table("rates", plain + means)

    @cached_property
    def _by_month(self) -> tuple[pl.DataFrame, pl.DataFrame]:
        """`life_tables` and `summaries`, which share the errors of every month's continuation."""
        variance = self._steps.variance
        monthly, summaries = [], []
        for tables in self._steps.tabulations:
            for batch in life_tables.continuation(tables, variance):
                monthly.append(life_tables.life_table(tables, *batch))
                summaries.append(life_tables.summary(tables, *batch, variance))
        return as_table("life_tables", monthly), as_table("summaries", summaries)

    @property
    def life_tables(self) -> pl.DataFrame:
        return self._by_month[0]

    @property
    def summaries(self) -> pl.DataFrame:
        return self._by_month[1]

    @cached_property
    def decrements(self) -> pl.DataFrame:
        return as_table(
            "decrements", (f for each in self._steps.tabulations for f in life_tables.decrements(each))
        )

    @cached_property
    def decompositions(self) -> pl.DataFrame:
        tables = {(each.scope, each.dimension): each for each in self._steps.tabulations}
        pairs = [
            (each, tables["any_method_extended", dimension])
            for (scope, dimension), each in tables.items()
            if scope == "any_method" and ("any_method_extended", dimension) in tables
        ]
        return as_table("decompositions", (decomposition(*pair) for pair in pairs))

    @cached_property
    def activity(self) -> pl.DataFrame:
        return as_table("activity", groups.activity_frames(self._steps))

    @cached_property
    def prevalence(self) -> pl.DataFrame:
        return as_table("prevalence", groups.prevalence_frames(self._steps))

    @cached_property
    def after_stopping(self) -> pl.DataFrame:
        return as_table("after_stopping", groups.after_stopping_frames(self._steps))

    @cached_property
    def multistate(self) -> Multistate:
        """Its `matrix` and `covariance` give numpy arrays between any two months, in the order of `states`."""
        return Multistate(self._steps)

    def _of_multistate(self, name: str) -> list[pl.DataFrame]:
        return self.multistate.frames[name] if self.settings.multistate else []

    @cached_property
    def transitions(self) -> pl.DataFrame:
        return as_table("transitions", self._of_multistate("transitions"))

    @cached_property
    def state_durations(self) -> pl.DataFrame:
        return as_table("state_durations", self._of_multistate("state_durations"))

    @cached_property
    def paths(self) -> pl.DataFrame:
        return as_table("paths", self._of_multistate("paths"))

    @cached_property
    def comparisons(self) -> pl.DataFrame:
        steps = self._steps
        frames = [frame for each in steps.tabulations for frame in comparisons(each, steps.variance)]
        return as_table("comparisons", frames + self._of_multistate("comparisons"))

    @cached_property
    def _risk_model(self) -> tuple[list[pl.DataFrame], list[Check]]:
        return risk_model(self._steps)

    @cached_property
    def relative_risks(self) -> pl.DataFrame:
        return as_table("relative_risks", self._risk_model[0])

    @cached_property
    def _alerts(self) -> tuple[list[pl.DataFrame], list[Check]]:
        return judge_alerts(self._steps)

    @cached_property
    def alerts(self) -> pl.DataFrame:
        return as_table("alerts", self._alerts[0])

    @cached_property
    def volumes(self) -> pl.DataFrame:
        return as_table("volumes", [self._steps.volumes])

    @property
    def alert_checks(self) -> list[Check]:
        """Which alerts could not be judged."""
        return self._alerts[1]

    @property
    def findings(self) -> list[Check]:
        """The rows of `checks`."""
        multistate = self.multistate.checks if self.settings.multistate else []
        return [*self._steps.checks, *multistate, *self._risk_model[1], *self.alert_checks]

    @cached_property
    def overdue(self) -> pl.DataFrame:
        """Clients past their due date. It has identifiers, so it is never stored."""
        steps = self._steps
        if not steps.histories.lapses or steps.as_of is None:
            raise InputError(
                f"Only a register of visits has due dates, and this input is {steps.format.title}."
            )
        return overdue(steps.histories, steps.as_of, steps.settings)

    @cached_property
    def exclusions(self) -> pl.DataFrame:
        lines = [asdict(account) | {"step": step} for step, account in enumerate(self._steps.accounts, 1)]
        return as_table("exclusions", [pl.DataFrame(lines)])

    @cached_property
    def checks(self) -> pl.DataFrame:
        return checks_table(self.findings)

    @cached_property
    def inputs(self) -> pl.DataFrame:
        ingested = self._steps.ingested
        rows = [(each.name, each.sha256, ingested.rows.get(each.name)) for each in ingested.files]
        return pl.DataFrame(rows, AGGREGATES["inputs"].schema, orient="row")

    @cached_property
    def episodes(self) -> pl.DataFrame:
        episodes = self._named(self._steps.histories.episodes)
        if not self._steps.histories.dated:
            episodes = episodes.with_columns(start_date=None, end_date=None)
        return as_table("episodes", [episodes])

    @cached_property
    def intervals(self) -> pl.DataFrame:
        scopes = self._steps.intervals.items() if self._steps.histories.tallies is None else ()
        return as_table(
            "intervals", (self._named(each.frame).with_columns(scope=pl.lit(s)) for s, each in scopes)
        )

    @cached_property
    def rejected_rows(self) -> pl.DataFrame:
        return as_table("rejected_rows", [self._steps.quarantine.rejected_rows])

    def __repr__(self) -> str:
        return rates_text(study_title(self.name, self.as_of), self.rates, self._steps.sizes)

    def _facts(self, tables: Iterable[str] = AGGREGATES) -> "Facts":
        from fplife.warehouse.report import Facts

        row = {
            "as_of": self.as_of,
            "settings": settings_json(self._steps, self.settings),
            "fplife_version": code_version(),
        }
        stored = {name: getattr(self, name) for name in tables} | {
            "versions": pl.DataFrame([row], VERSIONS.schema)
        }
        return Facts(self.name, None, stored)

    def _repr_html_(self) -> str:
        from fplife.warehouse.report import render_headline

        return render_headline(self._facts(["rates", "life_tables", "summaries"]))

    def plot(self, chart: str = "continuation") -> Any:
        """One of the report's charts, as an Altair chart: continuation, reasons, failure, groups, facilities,
        switching or prevalence. A notebook shows it, and its `save` writes a PNG, SVG or PDF."""
        from fplife.warehouse.report import plot

        return plot(self._facts(), chart)

    def report(self, path: str | Path) -> None:
        """Write the HTML report, without storing a version."""
        from fplife.warehouse.report import render, save

        save(render(self._facts()), Path(path))

    def _named(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.with_columns(self._steps.histories.of_people("subject_id", frame["person"]))
