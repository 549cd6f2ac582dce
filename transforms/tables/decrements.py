"""Stops by month and cause."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from fplife.transforms.estimation import Counts


def decrements(counts: Counts) -> Iterator[pl.DataFrame]:
    for tables in counts.groups:
        for batch, monthly in tables.batches():
            ended, ended_n = (
                (a[:, ::2] + a[:, 1::2]).swapaxes(1, 2) for a in (monthly.ended, monthly.ended_n)
            )
            shown = (ended_n > 0) & monthly.running[:, :, None]
            row, month, cause = np.nonzero(shown)
            names = pl.Series(tables.causes.names).gather(cause)
            yield tables.labelled(
                batch[row], month=month + 1, cause=names, ended=ended[shown], ended_n=ended_n[shown].round()
            )
