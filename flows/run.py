"""The main job as a Prefect flow. Only paths and settings are its parameters; records never reach Prefect."""

from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from fplife.flows import expectations, versioning
from fplife.flows.ingest import Ingested, ingest
from fplife.flows.progress import say_findings, step
from fplife.flows.result import Result
from fplife.flows.steps import Steps
from fplife.schemas.checks import Check
from fplife.schemas.tables import AGGREGATES
from fplife.warehouse.engine import connect
from fplife.warehouse.store import Published, Warehouse, Workspace
from fplife.warehouse.study_file import load_study

# Results hold health records, so none is hashed, cached or stored.
IN_MEMORY: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}


@task(name="ingest", **IN_MEMORY)
def read_input(source: str, options: dict[str, Any], scratch: Path) -> Ingested:
    with step("Reading the input"):
        return ingest(load_study(source, options), scratch)


@task(name="validate-rows", **IN_MEMORY)
def validate_rows(steps: Steps, work: Workspace) -> None:
    with step("Validating rows"):
        get_run_logger().info(
            "%d rows are good and %d bad", steps.quarantine.good.height, steps.quarantine.bad.height
        )
        versioning.store_records(work.connect(), steps.records)


@task(name="build-intervals", **IN_MEMORY)
def build_intervals(steps: Steps) -> None:
    with step("Building histories and intervals"):
        steps.check()


@task(name="estimate", **IN_MEMORY)
def estimate(steps: Steps) -> Result:
    result = Result(steps)
    with step("Estimating"):
        rows = {name: getattr(result, name).height for name in AGGREGATES}
    get_run_logger().info("Rows by table: %s", rows)
    return result


@task(name="check-expectations", **IN_MEMORY)
def check_expectations(steps: Steps, result: Result) -> list[Check]:
    with step("Checking the batch"):
        checks = expectations.evaluate(expectations.profile(steps, result))
    expectations.refuse_on_error(checks, result.name)
    return [*result.findings, *checks]


@task(name="publish", **IN_MEMORY)
def publish(
    steps: Steps, result: Result, checks: list[Check], warehouse: Warehouse, work: Workspace
) -> Published:
    with step("Publishing"):
        return warehouse.publish(work, versioning.draft(steps, result, checks, flow_run.id))


def publish_version(steps: Steps, warehouse: Warehouse, work: Workspace) -> Published:
    """Take ingested records to a version, unless an identical one is already current for their as_of."""
    name = steps.ingested.loaded.name
    if current := warehouse.find(name, steps.as_of, versioning.fingerprint(steps)):
        return Published(name, current, new=False, report_path=None)
    validate_rows(steps, work)
    build_intervals(steps)
    result = estimate(steps)
    checks = check_expectations(steps, result)
    say_findings(checks)
    return publish(steps, result, checks, warehouse, work)


@flow(name="fplife-run", persist_result=False)
def run_study(
    source: str, warehouse: str = "fplife-data", options: dict[str, Any] | None = None
) -> Published:
    """Ingest, validate, estimate, check and publish one study."""
    store = Warehouse(Path(warehouse))
    with store.workspace() as work, connect(work.folder) as db:
        return publish_version(Steps(read_input(source, options or {}, work.folder), db), store, work)
