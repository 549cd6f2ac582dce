"""Failure rates corrected for unreported abortions, against arithmetic and the plain estimator."""

from math import sqrt
from random import Random

import polars as pl
import pytest

import fplife
from fplife.schemas.errors import InputError
from tests import reference
from tests.builders import rate, row
from tests.panels import assert_sound, calendar
from tests.transforms.formats.test_nsfg import analyze, pregnancy, respondent, tables

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BIRTH, ABORTION, MISCARRIAGE = 1, 2, 4
CORRECTED = {"measure": "gross_corrected", "cause": "failure", "month": 12}


def fails(use, outcome, **answers):
    return respondent(f".{use}.", pregnancy(len(use), len(use) + 3, outcome, **answers))


# In month 2, of ten on the pill, one failure ends in abortion and two do not. Of ten with condoms, one does.
WOMEN = [
    *(fails("pp", outcome) for outcome in (ABORTION, BIRTH, MISCARRIAGE)),
    fails("ppp", ABORTION, stopduse=1, whystopd=5),
    *[respondent(".p")] * 6,
    fails("cc", ABORTION),
    *[respondent(".c")] * 9,
]


@pytest.fixture
def run(tmp_path):
    def run(women, design=(), **options):
        frame, pregnancies = tables("2002", women)
        return analyze(tmp_path, frame.with_columns(**dict(design)), pregnancies, **options)

    return run


def test_each_abortion_stands_for_several(run):
    plain, result = run(WOMEN), run(WOMEN, abortions_reported={"condom": 0.25, "default": 0.5})
    found = [rate(result, method=method, **CORRECTED) for method in ("pill", "condom", "all")]
    assert found == pytest.approx([(2 + 2) / 10, 4 / 10, (2 + 2 + 4) / 20])
    assert row(result.rates, **CORRECTED)["events"] == 4
    assert result.rates.filter(pl.col("measure") != "gross_corrected").equals(plain.rates)
    assert result.decrements.equals(plain.decrements)
    assert result.checks["detail"].str.contains("sensitivity analysis.*Of 4 failures, 2 ended").any()


@pytest.mark.parametrize(
    ("variance", "se"),
    # The ten count for 2, 1, 1 and seven zeros: a mean of 0.4, a mean square of 0.6, and 16/6 effective events.
    [
        ("greenwood", sqrt(0.44 / 10)),
        ("design", sqrt(0.44 / 10 * 21 / 20)),
        ("tietze", 0.4 * sqrt(0.6 * 6 / 16)),
    ],
)
def test_errors_by_hand(run, variance, se):
    result = run(WOMEN, abortions_reported=0.5, variance=variance)
    assert row(result.rates, method="pill", **CORRECTED)["se"] == pytest.approx(se)


def test_half_samples_by_hand(run):
    # The pill's five in one cluster count for 2 + 1, and its five in the other for 1.
    design = {"secu_r": pl.int_range(pl.len()) % 2 + 1}
    result = run(WOMEN, design, abortions_reported=0.5, variance="brr")
    assert row(result.rates, method="pill", **CORRECTED)["se"] == pytest.approx(0.2)


@pytest.mark.parametrize(("gross", "first_month"), [("potter", "full"), ("exact", "half")])
def test_estimate_and_design_error_equal_the_plain_estimators(run, gross, first_month):
    random = Random(1)
    drawn = [
        (random.randint(1, 30), random.choice(["abortion", "birth", "other", "other"])) for _ in range(40)
    ]
    outcomes = {"abortion": ABORTION, "birth": BIRTH}
    women = [
        fails("p" * n, outcomes[end]) if end in outcomes else respondent(f".{'p' * n}.") for n, end in drawn
    ]
    result = run(women, abortions_reported=0.47, gross=gross, first_month=first_month)

    def plain(heavier=None):
        intervals = [
            reference.Interval("pill", 0, n, end, weight=1 + 1e-6 * (who == heavier))
            for who, (n, end) in enumerate(drawn)
        ]
        stands_for = {"abortion": 1 / 0.47, "birth": 1, "other": 0}
        return reference.rate(
            intervals, lambda each: stands_for[each.cause], 12, gross, False, first_month == "half"
        )

    scores = [(plain(who) - plain()) / 1e-6 for who in range(40)]
    found = row(result.rates, **CORRECTED)
    assert found["estimate"] == pytest.approx(plain())
    assert found["se"] == pytest.approx(sqrt(41 / 40 * sum(each**2 for each in scores)), rel=1e-4)


def test_full_reporting_changes_nothing_also_when_standardized(run):
    options = {"standardize": "start_year", "scopes": ["method", "any_method_extended"]}
    rates = run(WOMEN, abortions_reported=1, **options).rates.filter(cause="failure")
    plain, corrected = (rates.filter(measure=each) for each in ("gross", "gross_corrected"))
    assert "standardized" in corrected["category"]
    for name in ("category", "estimate", "se", "ci_high", "events"):
        assert corrected[name].to_list() == pytest.approx(plain[name].to_list())


def test_the_method_last_used_gives_the_share(run):
    later = respondent(".pp.", pregnancy(5, 8, ABORTION))
    result = run(
        [fails("pc", ABORTION), later, *[respondent(".p")] * 8],
        abortions_reported={"pill": 0.5, "condom": 0.25},
        scopes=["any_method", "any_method_extended"],
        gross="kaplan-meier",
    )
    assert rate(result, scope="any_method", **CORRECTED) == pytest.approx(4 / 10)
    assert rate(result, scope="any_method_extended", **CORRECTED) == pytest.approx(1 - 6 / 10 * 7 / 9)


def test_no_more_can_fail_than_were_there(run):
    result = run(WOMEN, abortions_reported=0.01)
    assert rate(result, method="condom", **CORRECTED) == 1
    assert_sound(result.rates)


def test_refusals(run):
    with pytest.raises(InputError, match="does not say which failures ended in an induced abortion"):
        fplife.analyze(calendar([(".pP...", " f")]), abortions_reported=0.5)
    with pytest.raises(InputError, match=r"no share for condom\. Add `default`"):
        run(WOMEN, abortions_reported={"pill": 0.5})
    with pytest.raises(InputError, match='"pil" is not a method'):
        run(WOMEN, abortions_reported={"pil": 0.5, "default": 0.5})
