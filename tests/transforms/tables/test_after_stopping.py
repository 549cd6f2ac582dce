import polars as pl
import pytest

import fplife
from tests.builders import row
from tests.panels import calendar

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def standing(source, method="pill", **settings):
    table = fplife.analyze(source, **settings).after_stopping
    return dict(table.filter(pl.col("estimate") > 0, method=method).select("status", "estimate").rows())


# The pill is stopped in the second month, so the fifth decides. The sixth is the interview's.
CASES = {
    "switched": (".p..cc", " e"),
    "resumed": (".pc.pp", " ee"),
    "pregnant": (".pP...", " f"),
    "not_in_need": (".p...c", " w"),
    "at_risk": (".pcc.c", " e e"),
}


@pytest.mark.parametrize("status", CASES)
def test_each_status(status):
    assert standing(calendar([CASES[status]]), lag_months=0) == {status: 1}


def test_using_a_method_outranks_a_pregnancy_in_between():
    assert standing(calendar([(".pP.cc", " f")]), lag_months=0) == {"switched": 1}


def test_only_stops_in_the_window_whose_third_month_was_observed():
    early = calendar([(".p......", " e")])
    assert standing(early, lag_months=2) == standing(early, lag_months=0, window_months=6) == {"at_risk": 1}
    assert standing(early, lag_months=3) == standing(early, lag_months=0, window_months=5) == {}
    assert standing(calendar([(".p..?.", " e")]), lag_months=0) == {}


def test_weighted_shares_and_their_errors():
    frame = calendar([CASES["switched"], CASES["at_risk"], CASES["at_risk"]], weight=[2, 1, 1])
    found = row(fplife.analyze(frame, lag_months=0).after_stopping, method="pill", status="switched")
    # The scores are 2 x 1/2, -1/2 and -1/2, over a total weight of 4.
    assert (found["estimate"], found["se"] ** 2, found["stops_n"]) == pytest.approx(
        (1 / 2, 3 / 2 * 1.5 / 16, 3)
    )


def test_without_reasons_need_is_not_judged():
    assert standing(calendar([".p...."]), lag_months=0) == {"not_using": 1}


def test_after_a_lapse_the_clinic_does_not_know():
    # Three cycles run out on 25 March, so 24 June decides.
    visits = [(who, "2020-01-01", "pill") for who in "abc"]
    visits += [("b", "2020-06-24", "iud"), ("c", "2020-06-25", "iud")]
    frame = pl.DataFrame(visits, ["subject_id", "visit_date", "method"], orient="row")
    assert standing(frame, as_of="2020-12-31") == pytest.approx(
        {"switched": 1 / 3, "unknown_to_clinic": 2 / 3}
    )
