"""The accounts from the input to the life table."""

from dataclasses import asdict

import polars as pl

from fplife.transforms.estimation import Counts


def exclusions(counts: Counts) -> list[pl.DataFrame]:
    return [pl.DataFrame([asdict(each) | {"step": step} for step, each in enumerate(counts.accounts, 1)])]
