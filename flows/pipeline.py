"""The whole analysis as plain calls, with no orchestrator."""

from pathlib import Path
from typing import Any

from fplife.flows.ingest import ingest
from fplife.flows.result import Result
from fplife.flows.steps import Steps
from fplife.warehouse.engine import connect
from fplife.warehouse.study_file import LoadedStudy, load_study


def prepare(loaded: LoadedStudy, scratch: Path | None = None) -> Steps:
    """Take every step that can refuse the input, so that no table does so later."""
    steps = Steps(ingest(loaded, scratch), connect(scratch))
    steps.check()
    return steps


def analyze(source: Any, **options: Any) -> Result:
    return Result(prepare(load_study(source, options)))
