"""Judging a study's alerts, on period tables of its first scope."""

from functools import cache

import polars as pl

from fplife.flows.steps import Steps
from fplife.schemas.checks import Check, warning
from fplife.schemas.study import Alert
from fplife.transforms import alerts
from fplife.transforms.intervals import build_intervals
from fplife.transforms.tabulation import Tabulation


def judge_alerts(steps: Steps) -> tuple[list[pl.DataFrame], list[Check]]:
    settings, scope = steps.settings, steps.settings.scopes[0]
    window = settings.alert_window_months

    @cache
    def period(windows_ago: int) -> pl.DataFrame:
        # Under `drop`, no month of use is wholly inside a window of one month.
        length = max(window, 2) if settings.last_month == "drop" else window
        moved = settings.model_copy(
            update={"window_months": length, "lag_months": settings.lag_months + windows_ago * window}
        )
        return build_intervals(steps.db, steps.histories, steps.uses, scope, steps.causes[scope], moved).frame

    def rates_in(intervals: pl.DataFrame, alert: Alert) -> pl.DataFrame:
        if intervals.is_empty():
            return pl.DataFrame()
        split = settings.model_copy(update={"by": [alert.by] if alert.by else [], "standardize": None})
        *_, (dimension, category) = steps.categories(intervals, split)
        tables = Tabulation(steps.db, intervals, category, (scope, dimension), steps.causes[scope], settings)
        return alerts.discontinuation(tables, steps.variance, alert)

    rows, checks = [], []
    for alert in settings.alerts:
        recent = rates_in(period(0), alert)
        before = rates_in(period(1), alert) if alert.rose_by is not None else recent
        if recent.height:
            rows += alerts.fired(alert, recent, before, window)
        if not (recent.height and before.height):
            detail = (
                f"The alert on {alert.method} at month {alert.month} could not be judged: in a window of "
                f"{window} months, "
                "some month of use up to that one has nobody in it. Use an earlier month, or raise alert_window_months."
            )
            checks.append(warning("alerts", detail))
    return [pl.DataFrame([row]) for row in rows], checks
