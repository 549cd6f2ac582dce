"""One self-contained HTML page for a version. Charts are Vega-Lite, drawn in the browser."""

from fplife.warehouse.report.facts import Facts
from fplife.warehouse.report.page import plot, render, render_headline, save

__all__ = ["Facts", "plot", "render", "render_headline", "save"]
