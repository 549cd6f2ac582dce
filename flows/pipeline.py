"""The whole analysis as plain calls, with no orchestrator."""

import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from fplife.flows.ingest import ingest
from fplife.flows.process import quick_turns
from fplife.flows.progress import printable
from fplife.flows.result import Result
from fplife.flows.steps import Steps
from fplife.flows.stopping import stoppable
from fplife.warehouse.engine import connect, memory_limit
from fplife.warehouse.study_file import LoadedStudy, load_study


@contextmanager
def _importing_meanwhile() -> Iterator[None]:
    """Later steps' libraries take as long to import as a large file takes to read."""
    import_module("pyarrow.csv")  # Readers import it too, and two threads must not import it at once.
    with quick_turns(), ThreadPoolExecutor(1) as pool, stoppable():
        for name in ("pandera.polars", "scipy.sparse"):
            pool.submit(import_module, name)
        yield


def prepare(loaded: LoadedStudy, scratch: Path | None = None) -> Steps:
    """Take every step that can refuse the input, so that no table does so later."""
    with _importing_meanwhile():
        ingested = ingest(loaded, scratch)
    steps = Steps(ingested, connect(scratch))
    if scratch and memory_limit():
        steps.set_records_aside(scratch)
    steps.check()
    return steps


def analyze(source: Any, **options: Any) -> Result:
    steps = prepare(load_study(source, options))
    for check in steps.checks:
        if not check.passed:  # Without its hint, which quotes cells.
            logging.getLogger("fplife").warning("fplife: %s", printable(check.detail))
    return Result(steps)
