"""What must hold of any table, on random calendars under every convention."""

from contextlib import suppress
from pathlib import Path

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import fplife
from tests import reference, strategies
from tests.builders import findings, rate, survey, woman

CONVENTIONS = ["dhs", "tietze", "trussell-menken", "cohort"]
SCOPES = ["method", "any_method", "method_extended", "any_method_extended"]
TABLE = ["scope", "method", "month"]
ROUNDING = 1e-9


def rates_of(women, scale=1, **chosen):
    return fplife.analyze(strategies.as_survey(women, scale), horizons=[1, 2, 5, 12, 24], **chosen).rates


def estimates(rates, measure):
    found = rates.filter(measure=measure).drop_nulls("estimate")
    return {tuple(key): value for *key, value in found.select(*TABLE, "cause", "estimate").rows()}


@pytest.mark.parametrize("convention", CONVENTIONS)
@settings(max_examples=6)
@given(women=strategies.women(min_size=4), lost=st.sampled_from(["censor", "censor_early", "decrement"]))
def test_net_rates_add_up_gross_is_no_less_and_all_are_shares(convention, women, lost):
    rates = rates_of(women, convention=convention, scopes=SCOPES, lost=lost)
    net, gross = estimates(rates, "net"), estimates(rates, "gross")
    assert net
    for (*table, _), continuing in estimates(rates, "continuation").items():
        parts = [value for (*key, cause), value in net.items() if key == table and cause != "any"]
        assert sum(parts) == pytest.approx(1 - continuing, abs=ROUNDING)
        assert net[*table, "any"] == pytest.approx(1 - continuing, abs=ROUNDING)
        assert gross[*table, "any"] == pytest.approx(1 - continuing, abs=ROUNDING)
    for key, value in net.items():
        assert gross[key] >= value - ROUNDING, key
    for key, value in estimates(rates, "switching").items():
        assert value <= net[key] + ROUNDING, key
    for low, value, high, se in rates.drop_nulls("estimate")["ci_low", "estimate", "ci_high", "se"].rows():
        assert 0 <= low <= value + ROUNDING
        assert value - ROUNDING <= high <= 1
        assert 0 <= value <= 1
        assert se >= 0


@pytest.mark.parametrize("convention", CONVENTIONS)
@settings(max_examples=6)
@given(women=strategies.women(min_size=4))
def test_under_exact_a_cause_and_all_the_others_multiply_to_continuation(convention, women):
    others = {"others": ["wanted_pregnancy", "no_need", "change_of_method", "other"]}
    rates = rates_of(women, convention=convention, gross="exact", causes="status", cause_sets=others)
    gross = estimates(rates, "gross")
    for (*table, _), continuing in estimates(rates, "continuation").items():
        product = (1 - gross[*table, "failure"]) * (1 - gross[*table, "others"])
        assert product == pytest.approx(continuing, abs=ROUNDING)


@pytest.mark.parametrize("variance", ["greenwood", "design", "tietze"])
@settings(max_examples=6)
@given(
    strategies.women(min_size=4), st.sampled_from(CONVENTIONS), st.sampled_from([0.04, 3, 20]), st.randoms()
)
def test_scaling_the_weights_and_shuffling_the_rows_change_nothing(
    variance, women, convention, scale, random
):
    chosen = {"convention": convention, "variance": variance}
    shuffled = rates_of(random.sample(women, len(women)), scale, **chosen)
    # An error of exactly 25% may fall either side of the flag's threshold.
    assert_frame_equal(shuffled.drop("flag"), rates_of(women, **chosen).drop("flag"), abs_tol=1e-7)


@settings(max_examples=20)
@given(strategies.women(min_size=6), st.integers(0, 2))
def test_the_four_scopes_equal_a_walk_through_each_calendar(women, lag):
    result = fplife.analyze(strategies.as_survey(women), scopes=SCOPES, causes="status", lag_months=lag)
    for scope in SCOPES:
        found = result.intervals.filter(pl.col("scope") == scope).select("method", "exit_month", "cause")
        assert found.rows() == [
            each
            for states, reasons, _ in women
            for each in reference.scope_intervals(states, reasons, scope, lag)
        ], scope


EXAMPLES = Path(__file__).parents[3] / "examples"
INPUTS = {
    "dhs": survey(woman("0111000222222222", "   4"), woman("0011111111111111")),
    "visits": EXAMPLES / "register.toml",
    "episodes": EXAMPLES / "episodes.toml",
    "followup": pl.DataFrame(
        {"item_2": ["a", "b"], "item_26": [None, "1967-03"], "item_27": [None, "cost"]}
        | {"item_5": "1967-01-07", "item_6": "pill", "item_12": "no", "item_36": "1968-12-20"}
    ),
    "counts": pl.DataFrame({"month": [1, 2, 3], "withdrawn": [2, 4, 10], "failure": [1, 0, 1]}),
    "cohorts": pl.DataFrame({"cohort": ["a", "b"], "started": 10, "1": [8, 7], "2": [6, 6], "3": [5, None]}),
}


@pytest.mark.parametrize("convention", CONVENTIONS)
@pytest.mark.parametrize("name", INPUTS)
def test_every_convention_runs_on_every_format_or_says_why_not(name, convention):
    if (name, convention) == ("counts", "cohort"):
        with pytest.raises(fplife.InputError, match="has no dates"):
            fplife.analyze(INPUTS[name], convention=convention)
    else:
        result = fplife.analyze(INPUTS[name], convention=convention, horizons=[3])
        assert result.format == name
        assert 0 < rate(result, month=3) < 1


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("counts", {"year": [2020] * 3}),
        ("counts", {"n": [18, 15, 11]}),
        ("counts", {"all_acceptors": [3, 4, 11]}),
        ("counts", {"at_risk": [18, 15, 12]}),
        ("counts", {"cost": ["2", "<5", "<5"]}),
        ("cohorts", {"1": [0.8, 0.7], "2": [0.6, 0.6], "3": [0.5, None]}),
    ],
    ids=["year", "n", "row-total", "at-risk-off-by-one", "suppressed-cells", "shares"],
)
def test_a_doubtful_column_is_refused_or_warned_of_or_harmless(name, columns):
    doubtful = INPUTS[name].with_columns(pl.DataFrame(columns))
    with suppress(fplife.InputError):
        result = fplife.analyze(doubtful)
        harmless = "cost" not in columns and result.rates.equals(fplife.analyze(INPUTS[name]).rates)
        assert findings(result) or harmless


def test_a_row_of_totals_is_not_a_cohort():
    frame = pl.DataFrame({"cohort": ["a", "b", "Total"], "started": [10, 10, 20], "1": [8, 7, 15]})
    with suppress(fplife.InputError):
        assert fplife.analyze(frame).life_tables["at_risk"].to_list() == [20]
