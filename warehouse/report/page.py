"""Putting the report together."""

from collections.abc import Callable
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import polars as pl

from fplife.schemas.checks import QUESTIONS
from fplife.schemas.errors import InputError, suggest
from fplife.warehouse.disclosure import NOTICE
from fplife.warehouse.report import facilities, groups, movement, over_time, prose, samples, stopping, use
from fplife.warehouse.report.blocks import Block, Figure, Grid, Panels, Section, count
from fplife.warehouse.report.facts import Facts
from fplife.warehouse.report.library import chart_library
from fplife.warehouse.saving import saving

_MOST_FILES = 200


def _quality_section(facts: Facts) -> Section:
    checks, accounts = facts.tables["checks"], facts.tables["exclusions"]
    failed = checks.filter(result="failed")
    told = pl.concat(
        [failed.sort("doubt", descending=True, maintain_order=True), checks.filter(severity="info")]
    )
    unasked = checks.filter(result="not asked").height
    passed = checks.filter(pl.col("severity") != "info", result="passed")
    signs = {"read": "", "excluded": "− ", "entered": "= ", "note": "Note: "}
    lines = (
        accounts.filter(pl.col("scope").is_in(["all", facts.scope]))
        .select("rule", "count", "unit", "kind")
        .rows()
    )
    inputs = [
        [name, sha256[:16], "" if rows is None else f"{rows:,}"]
        for name, sha256, rows in facts.tables["inputs"].head(_MOST_FILES).rows()
    ]
    blocks: list[Block] = [
        f"{count(passed.height, 'check')} passed"
        + (f", and {count(unasked, 'question')} could not be asked of these data" if unasked else "")
        + (
            f". {count(failed.height, 'check')} gave a warning."
            if failed.height
            else "."
            if unasked
            else ", and none gave a warning."
        ),
        Grid(
            ["", "Finding"],
            [
                ["Not asked", f"{QUESTIONS[question]} {detail}"]
                if result == "not asked"
                else [
                    "Doubt" if doubt else "Warning" if result == "failed" else "Note",
                    detail.replace("`", ""),
                ]
                for result, doubt, question, detail in told["result", "doubt", "question", "detail"].rows()
            ],
            labels=2,
        ),
        Grid(
            ["", "Of", "Number"],
            [[signs[kind] + rule, unit, f"{number:,}"] for rule, number, unit, kind in lines],
            "From the input to the life table",
            labels=2,
        ),
        Grid(
            ["Check", "Finding"],
            passed.select("name", "detail").rows(),
            "Checks that passed",
            labels=2,
            folded=True,
        ),
        Grid(["File", "SHA-256 begins", "Rows"], inputs, "Files read", labels=2, folded=True),
    ]
    return Section(
        "quality", "Data quality", [block for block in blocks if not isinstance(block, Grid) or block.rows]
    )


SECTIONS: list[Callable[[Facts], Section | None]] = [
    use.headline_section,
    samples.samples_section,
    facilities.facilities_section,
    over_time.time_section,
    use.continuation_section,
    stopping.reasons_section,
    stopping.need_section,
    use.failure_section,
    groups.subgroups_section,
    movement.switching_section,
    movement.calendar_section,
    movement.trend_section,
    _quality_section,
    lambda facts: Section("methods", "Methods and limits", prose.methods(facts)),
]


def _text(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_text), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["a"] = lambda block, kind: type(block).__name__ == kind
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    return environment


def render(facts: Facts, cache_folder: Path | None = None) -> str:
    sections = [section for build in SECTIONS if (section := build(facts))]
    has_charts = any(not isinstance(block, str | Grid) for section in sections for block in section.blocks)
    return (
        _templates()
        .get_template("report.html")
        .render(
            facts=facts,
            findings=prose.findings(facts),
            alerts=facts.tables["alerts"]["message"].to_list(),
            # That one is about a model, and the report shows the estimates that do not need it.
            warnings=facts.tables["checks"]
            .filter(pl.col("name") != "Markov assumption", pl.col("doubt").ne_missing(True), result="failed")[
                "detail"
            ]
            .to_list(),
            sections=sections,
            notice=NOTICE,
            style=_text("report.css"),
            scripts=[chart_library(cache_folder), _text("report.js")] if has_charts else [],
        )
    )


def render_headline(facts: Facts) -> str:
    """The findings and the first table, as a fragment for a notebook."""
    return (
        _templates()
        .get_template("notebook.html")
        .render(facts=facts, findings=prose.findings(facts), grid=use.headline_grid(facts, facts.scope))
    )


def save(page: str, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with saving(path) as draft:
            draft.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}. Choose another place for the report.") from None


def plot(facts: Facts, name: str) -> Any:
    """The charts of one section, as an Altair chart."""
    import altair

    figures: dict[str, list[Figure]] = {}
    for section in filter(None, (build(facts) for build in SECTIONS)):
        for block in section.blocks:
            if isinstance(block, Figure | Panels):
                figures.setdefault(section.name, []).extend(
                    block.figures if isinstance(block, Panels) else [block]
                )
    if name not in figures:
        raise InputError(
            f'This study has no "{name}" chart. '
            + (suggest(name, figures) if figures else "It has too few cases for any.")
        )
    columns, width = (3, 230) if name == "continuation" else (1, 560)
    parts = [
        {key: each.spec[key] for key in ("data", "layer", "height", "resolve") if key in each.spec}
        | {"width": width, "title": each.title}
        for each in figures[name]
    ]
    independent = {"scale": {"color": "independent", "shape": "independent"}}
    return altair.ConcatChart.from_dict(
        {
            "concat": parts,
            "columns": columns,
            "config": figures[name][0].spec["config"],
            "resolve": independent,
        },
        validate=False,
    )
