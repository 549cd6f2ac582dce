"""What enters the life tables."""

from collections.abc import Iterator

import polars as pl

from fplife.transforms.intervals.shards import Shards


def intervals(shards: Shards) -> Iterator[pl.DataFrame]:
    for shard in shards if shards.outline.tallies is None else ():
        for scope, each in shard.scopes.items():
            subjects = shard.histories.of_people("subject_id", each.frame["person"])
            yield each.frame.with_columns(subjects, scope=pl.lit(scope))
