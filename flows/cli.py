"""A released import."""

from fplife.cli import main, run_and_exit

__all__ = ["main", "run_and_exit"]
