"""One group's rows of `transitions`, `state_durations` and `paths`, and the test of the Markov assumption."""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np
import polars as pl

from fplife.schemas.checks import Check, warning
from fplife.schemas.study import Settings
from fplife.schemas.vocabulary import ALL
from fplife.transforms.contrasts import FLAGS, Side, contrasts
from fplife.transforms.counts import divide
from fplife.transforms.limits import Z, log_log_limits
from fplife.transforms.multistate.estimator import Chain, Moment
from fplife.transforms.multistate.stays import States
from fplife.transforms.rates import flag
from fplife.transforms.sequences import OPENS_PERSON

_MOST_PATHS, _FEWEST_ON_A_PATH = 20, 5
_FALSE_ALARMS, _SMALLEST_GAP, _FEWEST_EXPECTED = 0.01, 0.02, 10


@dataclass(frozen=True)
class Estimated:
    """Arrays are months by origins by states. `at_horizons` has the moments at the steps asked for."""

    chain: Chain
    se: np.ndarray
    step_se: np.ndarray
    at_horizons: dict[int, Moment]
    landmarks: list[Chain]

    @classmethod
    def of(cls, chain: Chain, horizons: list[int]) -> "Estimated":
        variances, step_variances, kept = [], [], {}
        for step, moment in enumerate(chain.moments(), 1):
            variances.append(chain.variance(moment.scores))
            step_variances.append(moment.step_variance)
            if step in horizons:
                kept[step] = moment
        return cls(chain, np.sqrt(variances), np.sqrt(step_variances), kept, chain.landmarks())

    @property
    def followed(self) -> np.ndarray:
        """Months by origins: the number who were in that origin at the start, and are still observed."""
        return np.stack([each.at_risk_n.sum(axis=1) for each in self.landmarks], axis=1)

    @property
    def landmark(self) -> np.ndarray:
        rows = np.stack([each.matrices[:, origin] for origin, each in enumerate(self.landmarks)], axis=1)
        return np.where(self.followed[:, :, None] > 0, rows, np.nan)


def _cells(states: States, months: np.ndarray, second: str, **columns: np.ndarray) -> pl.DataFrame:
    shape = (len(months), len(states.names), len(states.names))
    month, origin, state = np.indices(shape).reshape(3, -1)
    names = pl.Series(states.names)
    return pl.DataFrame(
        {"origin": names.gather(origin), second: names.gather(state), "month": months[month]}
        | {name: np.broadcast_to(values, shape).ravel() for name, values in columns.items()}
    )


def _flagged(frame: pl.DataFrame, settings: Settings) -> pl.DataFrame:
    """An estimate rests on everyone who passes through its states, but stands for those who began in its origin."""
    return frame.with_columns(frame.select(flag=flag(settings, starters="starters_n", at_risk="followed")))


def transitions(found: Estimated, states: States, start: int, settings: Settings) -> pl.DataFrame:
    chain = found.chain
    matrices, stays = np.clip(chain.matrices, 0, 1), np.eye(chain.states, dtype=bool)
    followed = found.followed[:, :, None]
    low, high = log_log_limits(np.where(stays, 1 - matrices, matrices), found.se, followed)
    certain = np.isin(np.arange(chain.states), states.absorbing)[:, None]
    frame = _cells(
        states,
        start + 1 + np.arange(chain.months),
        "destination",
        step=chain.steps,
        step_se=found.step_se,
        estimate=matrices,
        se=found.se,
        ci_low=np.where(certain, matrices, np.where(stays, 1 - high, low)),
        ci_high=np.where(certain, matrices, np.where(stays, 1 - low, high)),
        landmark=np.clip(found.landmark, 0, 1),
        starters_n=followed[0].round(),
        followed=followed,
        at_risk=chain.at_risk_n[:, :, None].round(),
    )
    return _flagged(frame, settings)


def state_durations(
    found: Estimated, unbroken: Chain | None, states: States, start: int, settings: Settings
) -> pl.DataFrame:
    """`unbroken` is the same group's chain with an unintended pregnancy as one more, absorbing, state."""
    size, steps = len(states.names), np.array(list(found.at_horizons))

    def figures(chain: Chain, moments: list[Moment]) -> list[np.ndarray]:
        months = np.array([each.months[:size, :size] for each in moments])
        se = np.sqrt([chain.variance(each.month_scores)[:size, :size] for each in moments])
        return [months, se, np.maximum(months - Z * se, 0), np.minimum(months + Z * se, steps[:, None, None])]

    columns = dict(
        zip(
            ("expected_months", "se", "ci_low", "ci_high"),
            figures(found.chain, [*found.at_horizons.values()]),
            strict=True,
        )
    )
    before = [np.array(np.nan)] * 4
    if unbroken is not None:
        before = figures(unbroken, [each for step, each in enumerate(unbroken.moments(), 1) if step in steps])
    columns |= {
        f"before_unintended{suffix}": values
        for suffix, values in zip(("", "_se", "_ci_low", "_ci_high"), before, strict=True)
    }
    followed = found.followed[:, :, None]
    frame = _cells(
        states, start + steps, "state", starters_n=followed[0], followed=followed[steps - 1], **columns
    )
    return _flagged(frame.with_columns(estimate="expected_months"), settings)


def compared(
    one: Estimated, other: Estimated, states: States, start: int, settings: Settings
) -> pl.DataFrame:
    """Rows of `comparisons`: two groups' cumulative probabilities at the horizons that both reach."""
    steps = np.array([step for step in one.at_horizons if step in other.at_horizons])
    shape = (len(steps), one.chain.states, one.chain.states)

    def side(found: Estimated) -> Side:
        followed, value = found.followed[:, :, None], found.chain.matrices[steps - 1]
        columns = (
            value,
            found.se[steps - 1] ** 2,
            (value <= 0) | (value >= 1),
            followed[0],
            followed[steps - 1],
        )
        return Side(*(np.broadcast_to(each, shape).ravel() for each in columns))

    covariance, freedom, design = np.zeros(shape).ravel(), np.inf, one.chain.design
    if design is not None and one.chain.clustered and other.chain.clustered:
        a, b = (
            (
                each.chain.clusters,
                np.hstack([each.at_horizons[step].scores.reshape(-1, shape[1] ** 2) for step in steps]),
            )
            for each in (one, other)
        )
        covariance, freedom = design.cross(a, b), design.degrees_of_freedom(a[0], b[0])
    columns = contrasts(side(one), side(other), covariance, freedom, settings)
    cells = _cells(states, start + steps, "destination")
    return (
        pl.concat(cells.with_columns(statistic=pl.lit(kind)) for kind in ("difference", "ratio"))
        .with_columns(**columns | {"flag": pl.Series(FLAGS).gather(columns["flag"])})
        .with_columns(
            scope=None,
            cause=None,
            method=pl.lit(ALL),
            contrast=pl.lit("category"),
            measure=pl.lit("transition"),
        )
        .filter(~pl.col("origin").is_in([states.names[each] for each in states.absorbing]))
    )


def paths(chain: Chain, states: States, start: int) -> pl.DataFrame:
    """Routes are whole only for those observed throughout, so they run as far as half of the people were."""
    followed = chain.stays.filter(OPENS_PERSON)["followed_to"]
    months = int(min(chain.months, followed.quantile(0.5, "higher") or 0))
    routes = (
        chain.stays.filter((pl.col("followed_to") >= months) & (pl.col("first") <= months))
        .group_by("person", maintain_order=True)
        .agg("state", pl.first("weight"))
        .group_by("state", maintain_order=True)
        .agg(pl.sum("weight"), people_n=pl.len())
        .with_columns(share=pl.col("weight") / pl.sum("weight"))
    )
    named = (
        pl.col("state").list.eval(pl.element().replace_strict(dict(enumerate(states.names)))).list.join(" > ")
    )
    return (
        routes.with_columns(path=named, month=start + months)
        .sort(-pl.col("share").round(12), "path")
        .head(_MOST_PATHS)
        .with_columns(flag=pl.when(pl.col("people_n") < _FEWEST_ON_A_PATH).then(pl.lit("too_few")))
    )


def markov_check(found: Estimated, states: States, start: int) -> Check:
    """If the past does not matter, a landmark estimate differs from the Markov one only by resting on fewer
    people. That gives the variance of their difference, which is raised by the design's effect."""
    chain, steps = found.chain, [*found.at_horizons]

    def multinomial(per_trial: np.ndarray) -> np.ndarray:
        return np.array(
            [
                (each.scores**2).sum(axis=0)
                for step, each in enumerate(chain.moments(per_trial), 1)
                if step in steps
            ]
        )

    at = np.array(steps) - 1
    effect = (
        np.maximum(divide(found.se[at] ** 2, multinomial(chain.per_trial), 1.0), 1.0)
        if chain.clustered
        else 1.0
    )
    variance = np.stack(
        [
            # Where none of her group is at risk, its chain stands still, which is as if one person were.
            multinomial(np.maximum(np.where(each.exposed > 0, each.per_trial, 1.0) - chain.per_trial, 0))[
                :, origin
            ]
            for origin, each in enumerate(found.landmarks)
        ],
        axis=1,
    )
    markov, landmark = chain.matrices[at], found.landmark[at]
    tested = np.minimum(markov, 1 - markov) * found.followed[at][:, :, None] >= _FEWEST_EXPECTED
    gap = np.where(tested, np.abs(landmark - markov), 0)
    z = np.where(gap >= _SMALLEST_GAP, divide(gap, np.sqrt(variance * effect)), 0)
    worst = np.unravel_index(z.argmax(), z.shape)
    agrees = "The landmark and Markov estimates differ by no more than chance."
    if z[worst] <= NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / max(tested.sum(), 1)):
        return replace(warning("Markov assumption", agrees), passed=True)
    return warning(
        "Markov assumption",
        f"The landmark and Markov estimates disagree beyond chance: from {states.names[worst[1]]} to "
        f"{states.names[worst[2]]} at month {start + steps[worst[0]]}, they are {landmark[worst]:.1%} and "
        f"{markov[worst]:.1%}. What people do next depends on their past, so prefer `landmark` in `transitions`.",
    )
