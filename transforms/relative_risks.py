"""Adjusted relative risks: a discrete-time complementary log-log model, fitted on aggregated counts.

Every month has a baseline of its own. The errors are a sandwich over clusters, or over people.
"""

import warnings
from collections.abc import Mapping

import numpy as np
import polars as pl

from fplife.schemas.checks import Check, warning
from fplife.transforms.contrasts import reference_of, student
from fplife.transforms.counts import MonthlyCounts, divide
from fplife.transforms.influence import Cells
from fplife.transforms.sample_design import SampleDesign
from fplife.transforms.tabulation import Tabulation

_LARGEST_MODEL_CELLS = 40_000_000
# A log ratio past this is one that the fit was still chasing to infinity.
_RUNAWAY = 10
_FEWEST_EVENTS, _RELIABLE_EVENTS = 5, 16
_PROBLEMS = {
    "not_estimable": "its terms cannot be told apart, or a reference has no events. "
    "Drop a term, or choose other `references`",
    "not_converged": "its fit did not converge, as when some combination of terms always or never stops. "
    "Pool small categories",
    "too_large": "it has too many categories. Drop a term",
}


def _fit(design: np.ndarray, events: np.ndarray, exposed: np.ndarray) -> np.ndarray | None:
    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        family = families.Binomial(families.links.CLogLog())
        model = GLM(
            np.clip(events / exposed, 0, 1),
            design,
            family,
            var_weights=exposed / exposed.mean(),
            hasconst=True,
        )
        try:
            fit = model.fit(maxiter=60, tol=1e-10)
        except (ValueError, np.linalg.LinAlgError):
            return None
    return fit.params if fit.converged else None


def relative_risks(
    tables: Tabulation, patterns: pl.DataFrame, own: np.ndarray, sample: SampleDesign | None
) -> tuple[pl.DataFrame, list[Check]]:
    """`tables` has one table for each row of `patterns`, whose columns are the terms, as enums. `own` marks
    the outcomes that are events. Without a `sample`, errors are the model's own."""
    counts = tables.counts(np.arange(len(tables)))
    events, events_n = own @ counts.ended, (own @ counts.ended_n).sum(axis=1)
    levels, members = _levels(patterns, tables, events_n)
    # A category with no events, or a month in which none or all stop, says nothing about the other ratios.
    live = members[:, (levels["events"] == 0).to_numpy()].sum(axis=1) == 0
    stopped, exposed = events[live].sum(axis=0), counts.exposed[live].sum(axis=0)
    months = (stopped > 0) & (stopped < exposed * (1 - 1e-12))
    used = live[:, None] & months & (counts.exposed > 0)
    free = ((levels["category"] != levels["reference"]) & (levels["events"] > 0)).to_numpy()
    problem, ratios, se = None, np.full(levels.height, np.nan), np.full(levels.height, np.nan)
    if used.sum() * (free.sum() + months.sum()) > _LARGEST_MODEL_CELLS:
        problem = "too_large"
    elif free.any():
        pattern, month = np.nonzero(used)
        design = np.hstack([members[pattern][:, free], month[:, None] == np.flatnonzero(months)]).astype(
            float
        )
        if not len(design) or np.linalg.matrix_rank(design.T @ design) < design.shape[1]:
            problem = "not_estimable"
        elif (fitted := _fit(design, events[used], counts.exposed[used])) is None or np.abs(
            fitted[: free.sum()]
        ).max() > _RUNAWAY:
            problem = "not_converged"
        else:
            ratios[free] = fitted[: free.sum()]
            se[free] = np.sqrt(_variance(tables, counts, used, design, fitted, int(free.sum()), own, sample))
    freedom = np.inf if sample is None else sample.degrees_of_freedom(np.arange(sample.clusters))
    p_value, t = student(divide(ratios, se, np.nan), freedom)
    flag = (
        pl.when(pl.col("events") == 0).then(pl.lit("no_events"))
        .when(problem is not None).then(pl.lit("not_converged" if problem == "not_converged" else "not_estimable"))
        .when(pl.min_horizontal("events", "reference_events") < _FEWEST_EVENTS).then(pl.lit("too_few"))
        .when(pl.min_horizontal("events", "reference_events") < _RELIABLE_EVENTS).then(pl.lit("unreliable"))
    )  # fmt: skip
    table = levels.with_columns(
        estimate=np.exp(ratios),
        se=se,
        ci_low=np.exp(ratios - t * se),
        ci_high=np.exp(ratios + t * se),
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
    patterns: pl.DataFrame, tables: Tabulation, events_n: np.ndarray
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


def _variance(
    tables: Tabulation,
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
