"""The commonest routes through the states.

Each route so far is a state of its own in one large life table, so no Markov assumption is needed. Counting only
those observed throughout would lose every route that ends follow-up, as a first pregnancy may.
"""

import numpy as np
import polars as pl

from fplife.transforms.estimation.monthly_counts import divide
from fplife.transforms.estimation.sample_design import renumber
from fplife.transforms.histories.sequences import CLOSES_PERSON, OPENS_PERSON
from fplife.transforms.tables.multistate.estimator import Chain
from fplife.transforms.tables.multistate.stays import CENSORED, States

_MOST_PATHS, _FEWEST_ON_A_PATH = 20, 5


def paths(chain: Chain, states: States, start: int) -> pl.DataFrame:
    """Routes run as far as half of the people were followed. Later, too many would seem to stand still."""
    followed = chain.stays.filter(OPENS_PERSON)["followed_to"]
    months = int(min(chain.months, followed.quantile(0.5, "higher") or 0))
    stays = chain.stays.filter(pl.col("first") <= months)
    stays = stays.with_columns(route=_routes(stays, chain.states))
    shares = pl.Series(_shares(stays, months, half=chain.half))
    commonest = (
        stays.filter(CLOSES_PERSON)
        .group_by("route")
        .agg(pl.first("person"), people_n=pl.len())
        .with_columns(share=pl.lit(shares).gather("route"))
        .filter(pl.col("share") > 1e-12)
        .sort(-pl.col("share").round(12), "route")
        .head(_MOST_PATHS)
    )
    names = pl.lit(pl.Series(states.names)).gather("state")
    spelled = (
        stays.filter(pl.col("person").is_in(commonest["person"].implode()))
        .with_columns(path=names)
        .group_by("person")
        .agg(pl.col("path").str.join(" > "))
    )
    return commonest.join(spelled, on="person", maintain_order="left").with_columns(
        month=start + months, flag=pl.when(pl.col("people_n") < _FEWEST_ON_A_PATH).then(pl.lit("too_few"))
    )


def _routes(stays: pl.DataFrame, states: int) -> np.ndarray:
    """For each stay, a number that all share who came to it the same way."""
    state, opens = stays["state"].to_numpy(), stays.select(OPENS_PERSON).to_series().to_numpy()
    continues = np.append(~opens[1:], False)
    route, numbered = np.zeros(len(state), dtype=np.int64), 0
    rows = np.flatnonzero(opens)
    before = np.zeros(len(rows), dtype=np.int64)
    while len(rows):
        distinct, position = renumber(before * states + state[rows], (numbered + 1) * states)
        route[rows], numbered = numbered + position, numbered + len(distinct)
        before, rows = position[continues[rows]], rows[continues[rows]] + 1
    return route


def _shares(stays: pl.DataFrame, months: int, *, half: bool) -> np.ndarray:
    """The share on each route after `months` steps. A route with nobody left to observe keeps its share."""
    route, first, last, following, weight = (
        column.to_numpy() for column in stays.select("route", "first", "last", "next", "weight")
    )
    size = route.max() + 1
    shares = np.bincount(route, weight * (first == 0), size) / weight[first == 0].sum()
    for month in range(months):
        present = np.flatnonzero((first <= month) & (month <= last))
        leaving = last[present] == month
        counts = np.where(leaving & (following[present] == CENSORED), half / 2, 1.0)
        exposed = np.bincount(route[present], weight[present] * counts, size)
        moving = present[leaving & (following[present] >= 0)]
        moved = weight[moving] * divide(shares, exposed)[route[moving]]
        shares += np.bincount(route[moving + 1], moved, size) - np.bincount(route[moving], moved, size)
    return shares
