"""What makes one version the same as another, and what a version holds."""

import hashlib
import json
from functools import cache
from importlib.metadata import version
from pathlib import Path

import duckdb
import polars as pl

from fplife import flows, schemas, transforms, warehouse
from fplife.flows.result import Result, checks_table
from fplife.flows.steps import Steps
from fplife.schemas.checks import Check
from fplife.schemas.study import Settings
from fplife.schemas.tables import AGGREGATES, PERSON_LEVEL
from fplife.warehouse.store import Draft


@cache
def code_version() -> str:
    """The release, and a digest of the code, since an install from git can change under one release number."""
    digest = hashlib.sha256()
    for package in (schemas, transforms, warehouse, flows):
        for path in sorted(Path(package.__path__[0]).rglob("*")):
            if path.suffix in (".py", ".sql"):
                digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{version('fplife')}+{digest.hexdigest()[:8]}"


def settings_json(steps: Steps, settings: Settings) -> str:
    source = steps.study.source.model_dump(
        mode="json",
        exclude_defaults=True,
        exclude={"path", "tables", "format", "pregnancies", "dictionary", "pregnancy_dictionary"},
    )
    return json.dumps({"format": steps.format.name, **settings.model_dump(mode="json"), "source": source})


def fingerprint(steps: Steps) -> str:
    """Settings that the data resolve are left out, since the input's bytes already settle them."""
    ingested = steps.ingested
    named = "source" in ingested.settings.dimension_names
    inputs = sorted((each.role, each.sha256, each.name if named else "") for each in ingested.files)
    settings = json.loads(settings_json(steps, ingested.settings))
    parts = [inputs, settings, str(steps.as_of), code_version()]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def store_records(db: duckdb.DuckDBPyConnection, records: pl.DataFrame) -> None:
    with db:
        db.register("ingested", records)
        db.execute("create or replace table records as from ingested")
        db.execute("comment on table records is 'The typed input rows, bad ones included'")


def draft(steps: Steps, result: Result, checks: list[Check], flow_run_id: str | None) -> Draft:
    aggregates = {name: getattr(result, name) for name in AGGREGATES} | {"checks": checks_table(checks)}
    return Draft(
        study=result.name,
        as_of=steps.as_of,
        fingerprint=fingerprint(steps),
        settings=settings_json(steps, steps.settings),
        fplife_version=code_version(),
        flow_run_id=flow_run_id,
        aggregates=aggregates,
        person_level={name: getattr(result, name) for name in PERSON_LEVEL},
    )
