from math import log

import numpy as np
import polars as pl
import pytest

import fplife
from tests.builders import findings
from tests.panels import assert_sound
from tests.r import r  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def simulated(people, seed=1):
    """The IUD halves the hazard and arm 1 raises it by half. Arm 1 has most of the IUDs, which confounds both."""
    rng = np.random.default_rng(seed)
    arm = rng.integers(0, 2, people)
    iud = rng.random(people) < 0.2 + 0.5 * arm
    stop, close = np.ceil(rng.exponential(8 / (0.5**iud * 1.5**arm))), rng.integers(2, 13, people)
    return pl.DataFrame(
        {
            "method": np.where(iud, "iud", "pill"),
            "arm": arm,
            "duration": np.minimum(stop, close),
            "reason": [
                ("cost", "failure")[n % 3 == 0] if each else None for n, each in enumerate(stop <= close)
            ],
        }
    )


def analyze(frame, model=True, **settings):
    return fplife.analyze(frame, **{"by": ["arm"], "last_month": "full"} | settings, relative_risks=model)


def test_a_simulated_relative_risk_is_recovered():
    table = analyze(simulated(100_000)).relative_risks
    assert table.select("category", "reference", "flag").rows() == [("iud", "pill", None), ("1", "0", None)]
    assert table["estimate"].to_list() == pytest.approx([0.5, 1.5], rel=0.03)


GLM = """
months <- trial[rep(seq_len(nrow(trial)), trial$duration), ]
months$month <- sequence(trial$duration)
months$y <- months$month == months$duration & months$reason %in% CAUSES
months <- months[months$month > months$entry_month, ]
fit <- glm(y ~ I(method == "iud") + arm + factor(month), quasibinomial("cloglog"), months, weights = weight,
           epsilon = 1e-14)
scores <- rowsum(model.matrix(fit) * residuals(fit, "working") * weights(fit, "working"), months$cluster)
bread <- summary(fit)$cov.unscaled
answer <- c(coef(fit)[2:3], sqrt(diag(bread %*% crossprod(scores) %*% bread) * nrow(scores) / (nrow(scores) - 1))[2:3])
"""


@pytest.mark.parametrize(("cause", "clusters"), [("any", 600), ("failure", 20)])
def test_against_glm_on_person_months(r, cause, clusters):  # noqa: F811
    number = pl.int_range(pl.len())
    frame = simulated(600).with_columns(
        cluster=number % clusters,
        weight=1 + number % 7 / 4,
        entry_month=pl.min_horizontal(number % 5 // 3, pl.col("duration") - 1),
    )
    causes = '"failure"' if cause == "failure" else 'c("cost", "failure")'
    expected = r("stats", GLM.replace("CAUSES", causes), trial=frame)
    table = analyze(frame, {"cause": cause}, references={"method": "pill"}).relative_risks
    assert [*table["estimate"].log(), *table["se"]] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("cluster", [pl.lit(1), pl.col("arm")], ids=["one in all", "one an arm"])
def test_a_category_in_one_cluster_takes_its_error_from_people(cluster):
    frame = simulated(600)
    expected = analyze(frame).relative_risks["se"].to_list()
    assert analyze(frame.with_columns(cluster=cluster)).relative_risks["se"][1] == pytest.approx(expected[1])


def test_counts_give_the_ratio_of_log_survivals():
    frame = pl.DataFrame({"arm": ["a", "b"], "month": 1, "withdrawn": [80, 60], "cost": [20, 40]})
    found = analyze(frame).relative_risks.row(0, named=True)
    variance = sum(q / (1 - q) / log(1 - q) ** 2 / 100 for q in (0.2, 0.4))
    assert (found["estimate"], found["se"] ** 2) == pytest.approx((log(0.6) / log(0.8), variance))


def test_a_category_with_no_events_is_flagged_and_the_rest_are_estimated():
    frame = simulated(600)
    quiet = frame.head(50).with_columns(method=pl.lit("implant"), reason=None)
    table = analyze(pl.concat([frame, quiet], how="vertical_relaxed")).relative_risks
    assert table.filter(category="implant").select("estimate", "flag").row(0) == (None, "no_events")
    assert table["estimate"].drop_nulls().to_list() == pytest.approx(
        analyze(frame).relative_risks["estimate"].to_list()
    )


def test_terms_that_cannot_be_told_apart():
    result = analyze(simulated(300).with_columns(arm="method"))
    assert set(result.relative_risks["flag"]) == {"not_estimable"}
    assert "cannot be told apart" in findings(result)


def test_a_category_in_which_everyone_stops_at_once_has_no_finite_ratio():
    sudden = pl.DataFrame({"method": "condom", "arm": [0] * 30, "duration": 1.0, "reason": "cost"})
    table = analyze(pl.concat([simulated(300), sudden])).relative_risks
    assert table.filter(category="condom").select("estimate", "flag").row(0) == (None, "not_estimable")
    assert table["estimate"].count() == 2


@pytest.mark.parametrize(("duration", "reason"), [(1.0, "cost"), (5.0, None)], ids=["always", "never"])
@pytest.mark.parametrize(("people", "others"), [(30, 300), (1, 20_000)])
def test_a_model_that_cannot_converge(duration, reason, people, others):
    """Only IUD users in arm 0 tell the two terms apart, and they all do the same."""
    alike = pl.DataFrame({"method": "iud", "arm": [0] * people, "duration": duration, "reason": reason})
    rest = simulated(others).filter((pl.col("method") == "iud") == (pl.col("arm") == 1))
    result = analyze(pl.concat([rest, alike], how="vertical_relaxed"))
    assert_sound(result.relative_risks)
    assert result.relative_risks.select("estimate", "flag").rows() == [(None, "not_converged")] * 2
    assert "did not converge" in findings(result)
