"""Expected months in each state."""

import polars as pl

from fplife.transforms.tables.multistate import Multistate


def state_durations(multistate: Multistate | None) -> list[pl.DataFrame]:
    return multistate.frames["state_durations"] if multistate else []
