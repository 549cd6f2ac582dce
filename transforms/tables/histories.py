"""Everyone's histories at once, for a table that cannot be added up over shards."""

from fplife.transforms.histories import Histories
from fplife.transforms.intervals.shards import Shards


def histories(shards: Shards) -> Histories:
    return shards.whole.histories
