"""A released import."""

from fplife.transforms.histories.gaps import followed_by

__all__ = ["followed_by"]
