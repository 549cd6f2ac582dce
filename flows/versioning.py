"""What makes one version the same as another, and what a version holds."""

import hashlib
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

from fplife import flows, schemas, transforms, warehouse
from fplife.flows import expectations
from fplife.flows.result import Result
from fplife.flows.steps import Steps
from fplife.schemas.checks import Check
from fplife.schemas.study import Settings
from fplife.schemas.tables import AGGREGATES, PERSON_LEVEL
from fplife.warehouse.engine import memory_limit
from fplife.warehouse.store import Draft

# The slowest tables first. None of these shares its work with another.
_INDEPENDENT = (
    "comparisons",
    "prevalence",
    "life_tables",
    "rates",
    "after_stopping",
    "activity",
    *PERSON_LEVEL,
)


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
    described = {"description": steps.study.description} if steps.study.description else {}
    return json.dumps(
        {"format": steps.format.name, **settings.model_dump(mode="json"), "source": source} | described
    )


def fingerprint(steps: Steps) -> str:
    """Settings that the data resolve are left out, since the input's bytes already settle them."""
    ingested = steps.ingested
    named = "source" in ingested.settings.dimension_names
    inputs = sorted((each.role, each.sha256, each.name if named else "") for each in ingested.files)
    settings = json.loads(settings_json(steps, ingested.settings))
    parts = [inputs, settings, str(steps.as_of), code_version()]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True)
class Outcome:
    """All that one analysis gives, as plain data. Its batch has yet to be checked."""

    draft: Draft
    findings: list[Check]
    profile: dict[str, float | None]


def outcome_of(steps: Steps) -> Outcome:
    result = Result(steps)
    steps.check()
    if memory_limit() is None:
        # Most of their time is spent outside Python, so two tables are made at once.
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda name: getattr(result, name), _INDEPENDENT))
    draft = Draft(
        study=result.name,
        as_of=steps.as_of,
        fingerprint=fingerprint(steps),
        settings=settings_json(steps, steps.settings),
        fplife_version=code_version(),
        flow_run_id=None,
        aggregates={name: getattr(result, name) for name in AGGREGATES},
        person_level={name: getattr(result, name) for name in PERSON_LEVEL},
        records=steps.records_file or steps.records_as_read,
    )
    return Outcome(draft, result.findings, dict(expectations.profile(steps, result)))
