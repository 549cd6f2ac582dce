"""Adjusted relative risks: a discrete-time complementary log-log model, fitted on aggregated counts.

Every month has a baseline of its own. The errors are a sandwich over clusters, or over people.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
import polars as pl

from fplife.schemas.checks import Check, warning
from fplife.transforms.estimation.contrasts import reference_of, student
from fplife.transforms.estimation.group_counts import GroupCounts
from fplife.transforms.estimation.influence import Cells
from fplife.transforms.estimation.monthly_counts import MonthlyCounts, divide
from fplife.transforms.estimation.sample_design import SampleDesign, renumber

_LARGEST_MODEL_CELLS = 40_000_000
# Fitted monthly probabilities past these are taken for 0 and 1.
_NEVER, _ALWAYS = 1e-7, 1 - 1e-4
_MOST_STEPS, _AT_REST, _EPSILON = 60, 1e-10, np.finfo(float).eps
_FEWEST_EVENTS, _RELIABLE_EVENTS = 5, 16
_PROBLEMS = {
    "not_estimable": "its terms cannot be told apart, or a reference has no events. "
    "Drop a term, or choose other `references`",
    "not_converged": "its fit did not converge, as when some combination of terms always or never stops. "
    "Pool small categories",
    "too_large": "it has too many categories. Drop a term",
}


def _full_rank(design: np.ndarray) -> bool:
    return bool(len(design) and np.linalg.matrix_rank(design.T @ design) == design.shape[1])


def _fit(design: np.ndarray, events: np.ndarray, exposed: np.ndarray) -> np.ndarray | None:
    """Iteratively reweighted least squares (McCullagh and Nelder 1989, section 2.5), until the deviance rests."""
    share, weight = np.clip(events / exposed, 0, 1), exposed / exposed.mean()
    fitted, deviance = (share + 0.5) / 2, np.inf
    linear = np.log(-np.log1p(-fitted))
    for _ in range(_MOST_STEPS):
        q = np.clip(fitted, _EPSILON, 1 - _EPSILON)
        slope = (q - 1) * np.log1p(-q)
        root = slope * np.sqrt(weight / (q * (1 - q)))
        try:
            terms = np.linalg.lstsq(design * root[:, None], (linear + (share - fitted) / slope) * root, -1)[0]
        except np.linalg.LinAlgError:
            return None
        linear = design @ terms
        with np.errstate(over="ignore"):
            fitted = -np.expm1(-np.exp(linear))
        before = deviance
        deviance = 2 * weight @ (_surprise(share, fitted) + _surprise(1 - share, 1 - fitted))
        if abs(deviance - before) <= _AT_REST:
            # A fit that is chasing infinity also comes to rest, with a term that rests on cells fitted as 0 or 1.
            return terms if _full_rank(design[(fitted > _NEVER) & (fitted < _ALWAYS)]) else None
    return None


def _surprise(seen: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    return seen * np.log(np.maximum(seen / (fitted + 1e-20), _EPSILON))


def fit_risks(
    tables: GroupCounts, patterns: pl.DataFrame, own: np.ndarray, sample: SampleDesign | None
) -> tuple[pl.DataFrame, list[Check]]:
    """`tables` has one table for each row of `patterns`, whose columns are the terms, as enums. `own` marks
    the outcomes that are events. Without a `sample`, errors are the model's own."""
    counts = tables.counts(np.arange(len(tables)))
    events, events_n = own @ counts.ended, (own @ counts.ended_n).sum(axis=1)
    levels, members = _levels(patterns, tables, events_n)
    # A category or a month in which none or all stop has no finite ratio, and says nothing about the others.
    survived = counts.exposed.sum(axis=1) * (1 - 1e-12) > events.sum(axis=1)
    finite = (levels["events"] > 0).to_numpy() & (survived @ members)
    live = members[:, ~finite].sum(axis=1) == 0
    stopped, exposed = events[live].sum(axis=0), counts.exposed[live].sum(axis=0)
    months = (stopped > 0) & (stopped < exposed * (1 - 1e-12))
    used = live[:, None] & months & (counts.exposed > 0)
    free = (levels["category"] != levels["reference"]).to_numpy() & finite
    problem, ratios, se = None, np.full(levels.height, np.nan), np.full(levels.height, np.nan)
    clusters, freedom = _clusters_behind(levels, members, tables, sample)
    if used.sum() * (free.sum() + months.sum()) > _LARGEST_MODEL_CELLS:
        problem = "too_large"
    elif free.any():
        pattern, month = np.nonzero(used)
        design = np.hstack([members[pattern][:, free], month[:, None] == np.flatnonzero(months)]).astype(
            float
        )
        if not _full_rank(design):
            problem = "not_estimable"
        elif (fitted := _fit(design, events[used], counts.exposed[used])) is None:
            problem = "not_converged"
        else:
            ratios[free] = fitted[: free.sum()]
            errors = partial(_variance, tables, counts, used, design, fitted, int(free.sum()), own)
            se[free] = np.sqrt(errors(sample))
            # The fit leaves no residual in a category's only cluster, so its error would be near zero.
            if sample is not None and (alone := free & (clusters < 2)).any():
                by_person = errors(SampleDesign.of_people(len(sample.cluster_of_person)))
                se[alone] = np.sqrt(by_person)[alone[free]]
                freedom = np.where(alone, np.inf, freedom)
    p_value, t = student(divide(ratios, se, np.nan), freedom)
    flag = (
        pl.when(pl.col("events") == 0).then(pl.lit("no_events"))
        .when(problem == "not_converged").then(pl.lit("not_converged"))
        .when(pl.Series(np.isnan(ratios))).then(pl.lit("not_estimable"))
        .when(pl.min_horizontal("events", "reference_events") < _FEWEST_EVENTS).then(pl.lit("too_few"))
        .when(pl.min_horizontal("events", "reference_events") < _RELIABLE_EVENTS).then(pl.lit("unreliable"))
    )  # fmt: skip
    with np.errstate(over="ignore"):
        stretch = np.exp(t * se)
    table = levels.with_columns(
        estimate=np.exp(ratios),
        se=se,
        ci_low=np.exp(ratios) / stretch,
        ci_high=np.where(np.isinf(stretch), np.nan, np.exp(ratios) * stretch),
        p_value=p_value,
        flag=flag,
    )
    checks = (
        [warning("relative risks", f"The model gives no relative risks, since {_PROBLEMS[problem]}.")]
        if problem
        else []
    )
    return table.filter(pl.col("category") != pl.col("reference")), checks


def _levels(
    patterns: pl.DataFrame, tables: GroupCounts, events_n: np.ndarray
) -> tuple[pl.DataFrame, np.ndarray]:
    """A row for each category of each term, and which patterns (rows) are in each (columns)."""
    rows = []
    members: list[np.ndarray] = []
    for term in patterns:
        inside: Mapping[str, np.ndarray] = {name: (term == name).to_numpy() for name in term.unique().sort()}
        events = {name: float(events_n[chosen].sum()) for name, chosen in inside.items()}
        sizes = {name: float(tables.sizes[chosen].sum()) for name, chosen in inside.items()}
        if term.name not in tables.settings.references:
            sizes = {name: size for name, size in sizes.items() if events[name]} or sizes
        reference = reference_of(term.name, sizes, tables.settings)
        rows += [(term.name, name, reference, events[name], events[reference]) for name in inside]
        members += inside.values()
    names = ["dimension", "category", "reference", "events", "reference_events"]
    return pl.DataFrame(rows, names, orient="row"), np.array(members).T


def _clusters_behind(
    levels: pl.DataFrame, members: np.ndarray, tables: GroupCounts, sample: SampleDesign | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each category and its reference: the clusters of whichever has fewer, and the degrees of freedom."""
    if sample is None:
        return np.full(levels.height, np.inf), np.full(levels.height, np.inf)
    cluster = sample.cluster_of_person[tables.columns[4]]
    of_pattern = [cluster[tables.members(table)] for table in range(len(tables))]
    held = {
        name: renumber(
            np.concatenate([of_pattern[each] for each in np.flatnonzero(inside)]), sample.clusters
        )[0]
        for name, inside in zip(levels.select("dimension", "category").rows(), members.T, strict=True)
    }
    pairs = [
        (held[term, category], held[term, reference])
        for term, category, reference in levels.select("dimension", "category", "reference").rows()
    ]
    return (
        np.array([min(map(len, pair)) for pair in pairs]),
        np.array([sample.degrees_of_freedom(*pair) for pair in pairs], dtype=float),
    )


def _variance(
    tables: GroupCounts,
    counts: MonthlyCounts,
    used: np.ndarray,
    design: np.ndarray,
    fitted: np.ndarray,
    terms: int,
    own: np.ndarray,
    sample: SampleDesign | None,
) -> np.ndarray:
    hazard = np.exp(design @ fitted)
    q = -np.expm1(-hazard)
    # An event adds `slope` to the score and each month of exposure takes off `hazard`.
    slope = hazard / q
    bread = np.linalg.inv((design.T * (counts.exposed[used] * slope * hazard * (1 - q))) @ design)[:, :terms]
    if sample is None:
        return np.diag(bread)
    pull = np.zeros((*used.shape, terms))
    pull[used] = design @ bread
    by_event, by_exposure = np.zeros(used.shape), np.zeros(used.shape)
    by_event[used], by_exposure[used] = slope, -hazard
    scores = np.zeros((sample.clusters, terms))
    for table in np.flatnonzero(used.any(axis=1)).tolist():
        cells, own_pull = Cells.of(tables, table, sample, counts.months), pull[table].T
        influence = cells.spread(
            counts,
            table,
            own_pull * by_exposure[table],
            own_pull * by_event[table],
            0 * own_pull,
            np.tile(own, (terms, 1)),
        )
        scores[cells.clusters] += cells.totals @ influence
    return sample.covariance(np.arange(sample.clusters), scores)
