"""The probability of being in each state, given the state at the start."""

import polars as pl

from fplife.schemas.checks import Check
from fplife.transforms.tables.multistate import Multistate


def transitions(multistate: Multistate | None) -> list[pl.DataFrame | Check]:
    return [*multistate.frames["transitions"], multistate.check] if multistate else []
