"""The fit against statsmodels, on ordinary counts and on sparse ones that have no finite answer."""

import warnings

import numpy as np
import pytest
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from fplife.transforms.estimation.risk_model import _fit


def by_statsmodels(design, events, exposed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        family = families.Binomial(families.links.CLogLog())
        model = GLM(events / exposed, design, family, var_weights=exposed / exposed.mean(), hasconst=True)
        fit = model.fit(maxiter=60, tol=1e-10)
    telling = design[(fit.fittedvalues > 1e-7) & (fit.fittedvalues < 1 - 1e-4)]
    finite = fit.converged and len(telling) and np.linalg.matrix_rank(telling) == design.shape[1]
    return fit.params if finite else None


@pytest.mark.parametrize("most_exposed", [3, 10, 100, 100_000])
def test_the_fit_agrees_with_statsmodels(most_exposed):
    random = np.random.default_rng(most_exposed)
    method, place, month = (each.ravel() for each in np.indices((3, 2, 6)))
    design = np.column_stack([method == 1, method == 2, place, month[:, None] == np.arange(6)]).astype(float)
    for _ in range(25):
        linear = design @ np.r_[random.normal(0, 0.7, 3), random.normal(-2, 0.7, 6)]
        exposed = random.integers(1, most_exposed, len(design))
        weights = random.uniform(0.3, 3, len(design))
        counts = random.binomial(exposed, 1 - np.exp(-np.exp(linear))) * weights, exposed * weights
        found, expected = _fit(design, *counts), by_statsmodels(design, *counts)
        assert (found is None) == (expected is None)
        if expected is not None:
            np.testing.assert_allclose(found, expected, atol=1e-9)
