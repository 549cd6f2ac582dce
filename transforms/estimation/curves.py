"""The estimator: cumulative rates from monthly counts, with the derivatives that their errors need.

Every rate is a function of two monthly probabilities: q1 of ending by its own causes, and q2 of ending by
any other. Its derivative at horizon m, with respect to either in month t <= m, has the form u[t] + c[m] v[t].
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fplife.schemas.study import Settings
from fplife.transforms.estimation.monthly_counts import MonthlyCounts, divide
from fplife.transforms.intervals.causes import ANY, Causes


class Statistic(NamedTuple):
    measure: str
    cause: str
    # How many of its events each outcome stands for: one or none, unless some go unreported.
    outcomes: tuple[float, ...]
    # Months before this many have passed are left out.
    after_month: int = 0


def statistic(measure: str, cause: str, causes: Causes, after_month: int = 0) -> Statistic:
    members = causes.names if cause == ANY else causes.sets.get(cause, (cause,))
    outcomes = tuple(
        name in members and (switched or measure != "switching") and causes.stands_for.get(name, True)
        for name in causes.names
        for switched in (False, True)
    )
    return Statistic(measure, cause, outcomes, after_month)


Hazard = tuple[np.ndarray, np.ndarray, np.ndarray]  # The gross monthly probability, and its two derivatives.


def _kaplan_meier(q1: np.ndarray, q2: np.ndarray) -> Hazard:
    return q1, np.ones_like(q1), np.zeros_like(q2)


def _potter(q1: np.ndarray, q2: np.ndarray) -> Hazard:
    left = 1 - q2 / 2
    return q1 / left, 1 / left, q1 / (2 * left**2)


def _exact(q1: np.ndarray, q2: np.ndarray) -> Hazard:
    """Trussell and Menken's equation 9, in a form that loses no digits for a small q1."""
    b = 2 + q1 - q2
    # The same as b^2 - 8 q1, but as two terms that cannot be negative.
    root = np.sqrt((q1 - q2) ** 2 + 4 * np.maximum(1 - q1 - q2, 0))
    gross = 4 * q1 / (b + root)
    return gross, divide(2 - gross, root), divide(gross, root)


GROSS: dict[str, Callable[[np.ndarray, np.ndarray], Hazard]] = {
    "kaplan-meier": _kaplan_meier,
    "potter": _potter,
    "exact": _exact,
}


@dataclass(frozen=True)
class Curves:
    """Arrays of tables by statistics by months. `value` is the cumulative share ended, NaN where unknown."""

    value: np.ndarray
    events_n: np.ndarray
    # The number of equal events that would be as precise: `events_n`, unless some stand for several.
    effective_events: np.ndarray
    q1: np.ndarray
    # The mean square of what each one exposed adds to q1: q1 itself, with the same exception.
    q1_square: np.ndarray
    q2: np.ndarray
    u1: np.ndarray
    v1: np.ndarray
    v2: np.ndarray
    u2: np.ndarray
    c: np.ndarray

    def gradient(self, table: int, which: np.ndarray, month: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Derivatives by each month's q1 and q2, of the statistics `which` at the zero-based `month`."""
        so_far = np.arange(self.value.shape[2]) <= month[:, None]
        c = self.c[table, which, month][:, None]
        return (
            (self.u1[table, which] + c * self.v1[table, which]) * so_far,
            (self.u2[table, which] + c * self.v2[table, which]) * so_far,
        )


def before(values: np.ndarray, first: float) -> np.ndarray:
    """Each month's value at its start."""
    return np.concatenate([np.full((*values.shape[:-1], 1), first), values[..., :-1]], axis=-1)


def estimate(counts: MonthlyCounts, statistics: Sequence[Statistic], settings: Settings) -> Curves:
    running = counts.running
    stands_for = np.array([each.outcomes for each in statistics], dtype=float)
    own = np.sign(stands_for)
    per_exposed = divide(running.astype(float), counts.exposed)[:, None]
    q = np.minimum(divide(counts.ended.sum(axis=1) * running, counts.exposed), 1.0)[:, None]
    after = np.array([each.after_month for each in statistics])
    counted = np.arange(counts.months) >= after[:, None]
    q1 = np.minimum((own @ counts.ended) * per_exposed, q) * counted
    all_causes = np.array([all(each.outcomes) for each in statistics])
    q1 = np.where(all_causes[:, None], q * counted, q1)
    q2 = q * counted - q1
    continuing = np.cumprod(1 - q, axis=2)

    def events_so_far(each: np.ndarray) -> np.ndarray:
        return np.cumsum((each @ counts.ended_n) * counted * running[:, None], axis=2)

    q1_square = q1
    events_n = effective_events = events_so_far(own)
    if (stands_for > 1).any():
        # Unreported events are among those who seemed to go on, so there cannot be more than those.
        raised = q1 + ((stands_for - own) @ counts.ended) * per_exposed * counted
        q1 = np.minimum(raised, 1 - q2)
        q1_square = (stands_for**2 @ counts.ended) * per_exposed * counted * divide(q1, raised) ** 2
        effective_events = divide(events_so_far(stands_for) ** 2, events_so_far(stands_for**2))

    value, u1, u2, v1, v2, c = (np.zeros_like(q1) for _ in range(6))
    net = np.array([each.measure in ("net", "net_set", "switching") for each in statistics]) & ~all_causes
    per_stayer = divide(1.0, 1 - q)
    value[:, net] = c[:, net] = np.cumsum(before(continuing, 1.0) * q1[:, net], axis=2)
    u2[:, net] = value[:, net] * per_stayer
    u1[:, net] = u2[:, net] + before(continuing, 1.0)
    v1[:, net] = v2[:, net] = -per_stayer

    # With no other cause, every gross formula gives q itself, so this serves continuation too.
    gross, by_q1, by_q2 = GROSS[settings.gross](q1[:, ~net], q2[:, ~net])
    gross = np.where(q2[:, ~net] > 0, np.minimum(gross, 1.0), q1[:, ~net])
    c[:, ~net] = np.cumprod(1 - gross, axis=2)
    value[:, ~net] = 1 - c[:, ~net]
    per_survivor = divide(1.0, 1 - gross) * counted[~net]
    v1[:, ~net], v2[:, ~net] = by_q1 * per_survivor, by_q2 * per_survivor

    known = running[:, None] | (continuing == 0)
    known = known & running[:, np.minimum(after, counts.months - 1)][:, :, None]
    value = np.where(known, np.clip(value, 0, 1), np.nan)
    return Curves(value, events_n, effective_events, q1, q1_square, q2, u1, v1, v2, u2, c)
