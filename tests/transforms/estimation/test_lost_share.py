"""Tietze and Lewit (1970), appendix IV, paragraph 13, applied by hand to their other paragraphs."""

import polars as pl
import pytest

import fplife
from fplife.schemas.errors import InputError
from tests.builders import row

# One month, in which 100 are at risk throughout.
COUNTS = pl.DataFrame(
    {
        "month": [1, 2],
        "users": [0, 74],
        "failure": [20, 0],
        "no_need": [5, 0],
        "other": [1, 0],
        "wanted_pregnancy": [0, 0],
    }
)


def figures(cause, lost_share):
    rates = fplife.analyze(COUNTS, variance="tietze", lost_share=lost_share, horizons=[1]).rates
    return row(rates, measure="net", cause=cause)


def test_the_error_is_that_of_fewer_terminations():
    found = figures("failure", 0.2)
    se = (20**2 * 80 / (100 * 16)) ** 0.5 / 100
    assert (found["estimate"], found["events"], found["se"]) == pytest.approx((0.2, 20, se))
    assert (found["ci_low"], found["ci_high"]) == pytest.approx((0.2 - 2 * se, 0.2 + 2 * se))


@pytest.mark.parametrize(
    ("cause", "lost_share", "limits"),
    [
        ("no_need", 0.15, (0.05 * 0.27, 0.05 * 2.55)),
        ("failure", 0.5, (0.2 * 0.48, 0.2 * 1.83)),
        ("other", 0.6, (0.01 * 0.025, 0.01 * 5.6)),
        ("wanted_pregnancy", 0.2, (0, 3.7 * 0.26 / (26 * 0.8))),
    ],
)
def test_so_are_the_limits_for_few_or_none(cause, lost_share, limits):
    found = figures(cause, lost_share)
    assert (found["ci_low"], found["ci_high"]) == pytest.approx(limits)


def test_it_is_refused_under_another_variance():
    with pytest.raises(InputError, match=r'lost_share.*variance = "tietze"'):
        fplife.analyze(COUNTS, lost_share=0.2)
