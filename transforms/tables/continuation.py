"""Continuation at every month with its errors, which `life_tables` and `summaries` share."""

import numpy as np

from fplife.transforms.estimation import Counts
from fplife.transforms.estimation.curves import statistic
from fplife.transforms.estimation.group_counts import GroupCounts
from fplife.transforms.estimation.picks import Picks
from fplife.transforms.estimation.variance import Figures
from fplife.transforms.intervals.causes import ANY

Continuation = list[tuple[GroupCounts, np.ndarray, Figures]]


def continuation(counts: Counts) -> Continuation:
    """For batches of life tables."""
    found = []
    for tables in counts.groups:
        continuing = statistic("continuation", ANY, tables.causes)
        for batch, monthly in tables.batches():
            picks = Picks.of([(continuing, month + 1) for month in range(monthly.months)])
            found.append((tables, batch, counts.variance.figures(tables, batch, monthly, picks)))
    return found
