"""Running the batch expectations in Great Expectations."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from functools import cache

from fplife.flows.runtime.process import quick_turns, turn_off_telemetry
from fplife.schemas.checks import Check
from fplife.schemas.errors import InputError, NothingYet
from fplife.schemas.expectations import SUITE

Profile = Mapping[str, float | None]


@cache
def load_in_background() -> threading.Thread:
    """Importing takes seconds, and is done beside the work that comes before the expectations."""

    def load() -> None:
        with quick_turns(), suppress(Exception):  # It is raised again where the library is needed.
            import great_expectations  # noqa: F401

    turn_off_telemetry()
    thread = threading.Thread(target=load)
    thread.start()
    return thread


def evaluate(figures: Profile) -> list[Check]:
    """Great Expectations fails on DuckDB, so it is given the profile as a pandas frame of one row."""
    load_in_background().join()
    import great_expectations as gx
    import pandas as pd

    applicable = {each.figure: each for each in SUITE if figures.get(each.figure) is not None}
    context = gx.get_context(mode="ephemeral")
    context.variables.progress_bars = {"globally": False}
    batch = (
        context.data_sources.add_pandas("fplife")
        .add_dataframe_asset("profile")
        .add_batch_definition_whole_dataframe("run")
        .get_batch({"dataframe": pd.DataFrame([figures], dtype=float)})
    )
    suite = gx.ExpectationSuite(
        "batch",
        [
            gx.expectations.ExpectColumnMaxToBeBetween(column=figure, min_value=each.low, max_value=each.high)
            for figure, each in applicable.items()
        ],
    )
    met = {
        each.expectation_config.kwargs["column"]: bool(each.success) for each in batch.validate(suite).results
    }
    return [
        Check(
            each.name,
            each.severity,
            met[f],
            each.finding.format(figures[f]) + ("" if met[f] else f" {each.remedy}"),
        )
        for f, each in applicable.items()
    ]


def refuse_on_error(checks: list[Check], place: str) -> None:
    failed = [check for check in checks if check.severity == "error" and not check.passed]
    if failed:
        raise (NothingYet if failed[0].name == "intervals" else InputError)(
            f'{place}: the check "{failed[0].name}" failed, so nothing was published. {failed[0].detail}'
        )
