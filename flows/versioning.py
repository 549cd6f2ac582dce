"""What makes one version the same as another."""

import hashlib
import json
from functools import cache
from importlib.metadata import version
from pathlib import Path

from fplife import flows, schemas, transforms, warehouse
from fplife.flows.steps import Steps
from fplife.schemas.study import Settings
from fplife.warehouse.inputs import dictionaries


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
        {
            "format": steps.format.name,
            "monthly": steps.format.monthly,
            **settings.model_dump(mode="json"),
            "source": source,
        }
        | described
    )


def fingerprint(steps: Steps) -> str:
    """Settings that the data resolve are left out, since the input's bytes already settle them."""
    ingested = steps.ingested
    named = "source" in ingested.settings.dimension_names
    inputs = sorted((each.role, each.sha256, each.name if named else "") for each in ingested.files)
    settings = json.loads(settings_json(steps, ingested.settings))
    # The data may change this one, but only where the study leaves it open.
    settings["month_length_given"] = "month_length" in steps.study.analysis.model_fields_set
    inputs += [("dictionary", each.sha256, "") for each in dictionaries(ingested.loaded, ingested.files)]
    parts = [inputs, settings, str(steps.as_of), code_version()]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
