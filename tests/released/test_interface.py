"""What a released main offered to programs."""

from importlib import import_module

import polars as pl
import pytest

import fplife
from fplife.flows.result import Result
from fplife.transforms.formats import FORMATS
from tests.released.implant_log import FORMAT

IMPORTS = {
    "fplife": "analyze InputError",
    "fplife.flows.run": "run_study monitor_study",
    "fplife.flows.backfill": "backfill_study",
    "fplife.flows.cli": "run_and_exit",
    "fplife.flows.result": "Result",
    "fplife.schemas.contracts": "Rule",
    "fplife.transforms.formats": "FORMATS general",
    "fplife.transforms.formats.spec": "Field Format Validated",
    "fplife.transforms.gaps": "followed_by",
    "fplife.transforms.histories": "STATE Histories",
}
TABLES = """rates life_tables decrements summaries comparisons relative_risks transitions state_durations paths
after_stopping prevalence decompositions activity alerts volumes inputs checks exclusions episodes intervals
rejected_rows"""
OTHERS = "name format as_of settings findings alert_checks plot report multistate overdue"


@pytest.mark.parametrize("module", IMPORTS)
def test_released_names_import(module):
    assert [name for name in IMPORTS[module].split() if not hasattr(import_module(module), name)] == []


def test_the_released_format_gives_every_released_table(monkeypatch):
    monkeypatch.setitem(FORMATS, FORMAT.name, FORMAT)
    log = pl.DataFrame(
        {"Client": ["A", "B"], "Put in": ["2024-01-10"] * 2, "Taken out": ["2024-05-20", None]}
    )
    result = fplife.analyze(log, as_of="2025-06-30")
    assert isinstance(result, Result)
    assert result.rates.filter(method="implant", measure="continuation", month=12)["estimate"].item() == 0.5
    assert {type(getattr(result, name)) for name in TABLES.split()} == {pl.DataFrame}
    assert set(OTHERS.split()) <= set(dir(result))
