"""One version for each past period, as the data stood then. The input is read once."""

import pickle
from collections import deque
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from prefect import flow, task
from prefect.futures import PrefectFuture
from prefect.utilities.annotations import opaque

from fplife.flows import announcements, tasks
from fplife.flows.analysis import versioning
from fplife.flows.analysis.outcome import Outcome, outcome_of
from fplife.flows.analysis.pipeline import result_of
from fplife.flows.analysis.versioning import Origin
from fplife.flows.runtime.progress import say, say_findings
from fplife.schemas.checks import Check
from fplife.schemas.errors import InputError, NothingYet
from fplife.transforms.audit import audited_histories
from fplife.transforms.audit.intake import intake_of
from fplife.transforms.records import Records
from fplife.transforms.records.batch import validate
from fplife.warehouse.engine import connect
from fplife.warehouse.store import Published, StoreError, Warehouse
from fplife.warehouse.study_file import load_study

_STOP_SECONDS = 30


@dataclass(frozen=True)
class Period:
    """What became of one period: a version, or the reason for none."""

    as_of: date
    published: Published | None = None
    refusal: InputError | None = None


def _estimated(origin: Origin, records: Records, as_of: date, scratch: Path) -> Outcome | InputError:
    """One period's refusal is its result, so that the other periods go on."""
    (scratch / str(as_of)).mkdir(exist_ok=True)
    with connect(scratch / str(as_of)) as db:
        try:
            with tasks.doing(f"Estimating {as_of}"):
                batch = validate(records, as_of)
                return outcome_of(result_of(origin, intake_of(batch, None), audited_histories(batch), db))
        except InputError as error:
            return error


@task(name="estimate-period", **tasks.IN_MEMORY)
def estimate_here(origin: Origin, records: Records, as_of: date, scratch: Path) -> list[Outcome | InputError]:
    """The caller takes the outcome out of the list, so that Prefect does not hold every period's records."""
    return [_estimated(origin, records, as_of, scratch)]


@task(name="estimate-period", **tasks.IN_MEMORY)
def estimate_elsewhere(stored: Path, as_of: date, release: str) -> Path:
    """For a Dask worker. Records come and go through the run's private folder, and not through the scheduler."""
    if not stored.exists():
        raise InputError(
            f"A Dask worker cannot see {stored.parent}. Put the warehouse on storage that every worker has "
            "at the same path, under the same account."
        )
    if release != versioning.code_version():
        raise InputError(
            f"A Dask worker has fplife {versioning.code_version()}, and this is {release}. Install the same on all."
        )
    answer = stored.with_name(f"{as_of}.pickle")
    origin, records = pickle.loads(stored.read_bytes())
    answer.write_bytes(pickle.dumps(_estimated(origin, records, as_of, stored.parent)))
    return answer


def _taken(answer: Path | list[Outcome | InputError]) -> Outcome | InputError:
    if isinstance(answer, list):
        return answer.pop()
    outcome = pickle.loads(answer.read_bytes())
    answer.unlink()
    return outcome


def _in_order(
    submit: Callable[[date], PrefectFuture[Any]], dates: list[date], ahead: int
) -> Generator[Outcome | InputError]:
    """Periods are estimated a few ahead of the one that is being published."""
    waiting: deque[PrefectFuture[Any]] = deque()
    try:
        for as_of in dates:
            waiting.append(submit(as_of))
            if len(waiting) > ahead:
                yield _taken(waiting.popleft().result())
        while waiting:
            yield _taken(waiting.popleft().result())
    finally:
        # They write in a folder that is about to be removed. But a cluster may have lost its workers.
        for future in waiting:
            future.wait(_STOP_SECONDS / len(waiting))


def _settled(as_of: date, outcome: Outcome | InputError, store: Warehouse, said: set[Check]) -> Period:
    """Check and publish. Each finding is told once, though most come again in every period."""
    if isinstance(outcome, InputError):
        return Period(as_of, refusal=outcome)
    try:
        checks = tasks.check_expectations(outcome, store)
    except StoreError:
        raise
    except InputError as error:
        return Period(as_of, refusal=error)
    say_findings(check for check in checks if check not in said)
    said.update(checks)
    with store.workspace() as work:
        return Period(as_of, tasks.publish(outcome, checks, store, work))


def _fate(period: Period, warehouse: Path) -> str:
    if period.published:
        return announcements.outcome_line(period.published, warehouse)
    return (
        "There is nothing to estimate yet."
        if isinstance(period.refusal, NothingYet)
        else f"Refused. {period.refusal and period.refusal.in_full}"
    )


@flow(name="fplife-backfill", persist_result=False)
def backfill_study(
    source: str,
    dates: list[date],
    warehouse: str = "fplife-data",
    options: dict[str, Any] | None = None,
    workers: int = 0,
) -> list[Period]:
    """Publish a version for each of `dates`, oldest first, except where the same one is there already.
    `workers` is the number of Dask's threads, when this flow has been given Dask as its task runner."""
    if not dates or max(dates) > date.today():  # A future as_of would stay current, whatever data came.
        raise InputError("A backfill needs `dates`, none of them in the future, such as 2026-11-30.")
    store, said = Warehouse(Path(warehouse)), set[Check]()
    with store.workspace() as work, store.landing(load_study(source, options).name, work) as landing:
        origin, records = tasks.read_input(source, options or {}, work.folder, landing)
        done = {as_of: tasks.already_published(origin, as_of, store) for as_of in sorted(dates)}
        stored = work.folder / "records.pickle"
        if workers and not all(done.values()):
            stored.write_bytes(pickle.dumps((origin, records)))

        def submit(as_of: date) -> PrefectFuture[Any]:
            if workers:
                return estimate_elsewhere.submit(stored, as_of, versioning.code_version())
            return estimate_here.submit(origin, opaque(records), as_of, work.folder)  # type: ignore[call-overload]

        periods = []
        with closing(
            _in_order(submit, [as_of for as_of in done if not done[as_of]], max(workers, 1))
        ) as outcomes:
            for as_of, published in done.items():
                period = (
                    Period(as_of, published) if published else _settled(as_of, next(outcomes), store, said)
                )
                say(f"{as_of}: {_fate(period, Path(warehouse))}")
                periods.append(period)
        if any(each.published for each in periods):
            landing.commit()
    if last := next((each.published for each in reversed(periods) if each.published), None):
        announcements.announce(last, store)
    return periods
