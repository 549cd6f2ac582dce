"""The commonest routes through the states."""

import polars as pl

from fplife.transforms.tables.multistate import Multistate


def paths(multistate: Multistate | None) -> list[pl.DataFrame]:
    return multistate.frames["paths"] if multistate else []
