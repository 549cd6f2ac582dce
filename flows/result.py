"""A released import."""

from fplife.flows.analysis.result import Result

__all__ = ["Result"]
