"""The Prefect tasks that every flow is made of. Records stay in this process, and never reach Prefect."""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from prefect import get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from fplife.flows import expectations, versioning
from fplife.flows.ingest import Ingested, ingest
from fplife.flows.outcome import Outcome, outcome_of
from fplife.flows.progress import step
from fplife.flows.reports import with_report
from fplife.flows.result import checks_table
from fplife.flows.steps import Steps
from fplife.flows.stopping import stoppable
from fplife.schemas.checks import Check
from fplife.schemas.errors import InputError, ReadError
from fplife.transforms.drift import drift
from fplife.warehouse.engine import memory_limit
from fplife.warehouse.store import Published, Warehouse, Workspace
from fplife.warehouse.store.errors import is_full_disk
from fplife.warehouse.study_file import load_study

# Results hold health records, so none is hashed, cached or stored.
IN_MEMORY: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
_RETRY_SECONDS = [1.0, 3.0, 9.0]
_COMPARED = ("exclusions", "summaries", "volumes")


@contextmanager
def doing(what: str) -> Iterator[None]:
    """Shows progress. Prefect keeps errors, and a library's may quote a cell, so only kind and place go on."""
    try:
        with step(what), stoppable():
            yield
    except InputError as error:
        error.withhold_hint()
        raise
    except Exception as error:
        if isinstance(error, OSError) or os.environ.get("FPLIFE_DEBUG") or is_full_disk(error):
            raise
        frames = traceback.extract_tb(error.__traceback__)
        last = [frame for frame in frames if "fplife" in frame.filename or frame is frames[0]][-1]
        raise RuntimeError(
            f"{what} failed with {type(error).__name__} at {Path(last.filename).name}:{last.lineno}. This is a fault "
            "in fplife. Set FPLIFE_DEBUG=1 for the whole error, which may quote records."
        ) from None


def _may_pass(_task: Any, _run: Any, state: Any) -> bool:
    """Refused input would only be refused again."""
    return isinstance(state.data, ReadError)


@task(
    name="ingest",
    retries=len(_RETRY_SECONDS),
    retry_delay_seconds=_RETRY_SECONDS,
    retry_condition_fn=_may_pass,
    **IN_MEMORY,
)
def read_input(source: str, options: dict[str, Any], scratch: Path) -> Ingested:
    with doing("Reading the input"):
        ingested = ingest(load_study(source, options), scratch)
        for each in ingested.files:
            get_run_logger().info("Read %s, SHA-256 %s", each.name, each.sha256)
        return ingested


@task(name="validate-rows", **IN_MEMORY)
def validate_rows(steps: Steps) -> None:
    with doing("Validating rows"):
        get_run_logger().info(
            "%d rows are good and %d bad", steps.quarantine.good.height, steps.quarantine.bad.height
        )


@task(name="build-intervals", **IN_MEMORY)
def build_intervals(steps: Steps, scratch: Path) -> None:
    with doing("Building histories and intervals"):
        if memory_limit():
            steps.set_records_aside(scratch)
        steps.check()


@task(name="estimate", **IN_MEMORY)
def estimate(steps: Steps) -> Outcome:
    with doing("Estimating"):
        return outcome_of(steps)


@task(name="check-expectations", **IN_MEMORY)
def check_expectations(outcome: Outcome, warehouse: Warehouse) -> list[Check]:
    draft, figures = outcome.draft, outcome.profile
    with doing("Checking the batch"):
        if previous := warehouse.previous(draft.study, draft.as_of):
            figures = figures | drift(
                draft.aggregates, draft.as_of, warehouse.read(draft.study, previous, _COMPARED)
            )
        checks = expectations.evaluate(figures)
    expectations.refuse_on_error(checks, draft.study)
    return [*outcome.findings, *checks]


@task(name="publish", **IN_MEMORY)
def publish(outcome: Outcome, checks: list[Check], warehouse: Warehouse, work: Workspace) -> Published:
    aggregates = {**outcome.draft.aggregates, "checks": checks_table(checks)}
    draft = replace(outcome.draft, aggregates=aggregates, flow_run_id=flow_run.id)
    with doing("Publishing"):
        return warehouse.publish(work, with_report(draft, warehouse))


def already_published(steps: Steps, warehouse: Warehouse) -> Published | None:
    name = steps.ingested.loaded.name
    version = warehouse.find(name, steps.as_of, versioning.fingerprint(steps))
    if version is None:
        return None
    report = warehouse.report_path(name, version)
    return Published(name, version, new=False, report_path=report if report.exists() else None)
