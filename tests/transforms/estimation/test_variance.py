"""Standard errors, limits and flags, against resampling by brute force and against arithmetic."""

from math import exp, log, sqrt
from random import Random

import polars as pl
import pytest
from scipy.stats import chi2

import fplife
from tests import reference
from tests.builders import row, survey, woman

STRATA, CLUSTERS_A_STRATUM, WOMEN_A_CLUSTER = 3, 16, 12


def durations(*groups, **settings):
    """Each group is a number of women, their month of exit, their reason and, perhaps, other columns."""
    rows = [
        {"method": "pill", "duration": month, "ended": reason is not None, "reason": reason, **dict(*more)}
        for women, month, reason, *more in groups
        for _ in range(women)
    ]
    frame = pl.DataFrame(rows, infer_schema_length=None)
    return fplife.analyze(frame, **{"last_month": "full", "horizons": [1, 2]} | settings)


def figure(result, measure="net", cause="any", month=1):
    return row(result.rates, measure=measure, cause=cause, month=month)


def limits(found):
    return found["ci_low"], found["ci_high"]


@pytest.fixture(scope="module")
def clustered():
    """(stratum, cluster, states, reasons, weight) of women whose risk of stopping varies by cluster."""
    random, women = Random(1), []
    for cluster in range(STRATA * CLUSTERS_A_STRATUM):
        hazard = random.uniform(0.02, 0.08)
        for _ in range(WOMEN_A_CLUSTER):
            idle, used = random.randint(1, 34), 1 + int(random.expovariate(hazard))
            reason = random.choice("1144W")
            then = "P" if reason == "1" else random.choice("02")
            states = ("0" * idle + "1" * used + then * 48)[:48]
            reasons = (" " * (idle + used - 1) + reason)[:47]
            women.append((cluster % STRATA, cluster, states, reasons.ljust(48), random.randint(7, 13) / 10))
    return women


@pytest.mark.parametrize(
    ("gross", "last_month", "first_month", "window"),
    [("kaplan-meier", "full", "full", 0), ("potter", "half", "full", 30), ("exact", "half", "half", 30)],
)
def test_design_errors_are_within_3_percent_of_a_jackknife(clustered, gross, last_month, first_month, window):
    result = fplife.analyze(
        survey(*(woman(s, r, v005=round(w * 1e6), v021=c + 1, v022=h + 1) for h, c, s, r, w in clustered)),
        gross=gross,
        last_month=last_month,
        first_month=first_month,
        window_months=window,
        horizons=[12, 24],
    )
    intervals = [
        each._replace(cluster=cluster)
        for _, cluster, *calendar in clustered
        for each in reference.calendar_intervals(*calendar, window=window)
        if each.method == "pill"
    ]
    assert any(each.entry for each in intervals) == bool(window)
    n = CLUSTERS_A_STRATUM
    without_each = [
        [
            each._replace(weight=each.weight * n / (n - 1)) if (each.cluster - out) % STRATA == 0 else each
            for each in intervals
            if each.cluster != out
        ]
        for out in range(STRATA * n)
    ]
    for measure, cause, month, is_event in [
        ("continuation", "any", 12, lambda _: True),
        ("net", "failure", 12, lambda each: each.cause == "failure"),
        ("net_set", "in_need", 12, lambda each: each.cause in reference.DHS_SETS["in_need"]),
        ("gross", "failure", 12, lambda each: each.cause == "failure"),
        ("gross_in_year", "side_effects", 24, lambda each: each.cause == "side_effects"),
        ("switching", "any", 12, lambda each: each.switched),
    ]:
        formula = gross if measure.startswith("gross") else None
        how = (is_event, month, formula, last_month == "half", first_month == "half", month - 12)
        whole = reference.rate(intervals, *how)
        jackknife = sqrt(
            (n - 1) / n * sum((reference.rate(each, *how) - whole) ** 2 for each in without_each)
        )
        found = row(result.rates, method="pill", measure=measure, cause=cause, month=month)
        assert found["se"] == pytest.approx(jackknife, rel=0.03), measure


def test_greenwood_and_its_log_log_limits():
    # 2 of 10 stop in month 1 and 2 are censored; 3 of 6 stop in month 2.
    result = durations((2, 1, "cost"), (2, 1, None), (3, 2, "failure"), (3, 2, None))
    found = figure(result, "continuation", month=2)
    se = 0.4 * sqrt(2 / (10 * 8) + 3 / (6 * 3))
    stretch = exp(1.959964 * se / (0.4 * -log(0.4)))
    assert (found["estimate"], found["se"]) == pytest.approx((0.4, se))
    assert limits(found) == pytest.approx((0.4**stretch, 0.4 ** (1 / stretch)))


def test_without_censoring_a_net_rate_has_the_binomial_error():
    result = durations((2, 1, "cost"), (1, 1, "failure"), (3, 2, "failure"), (4, 2, None))
    assert figure(result, cause="failure", month=2)["se"] == pytest.approx(sqrt(0.4 * 0.6 / 10))


def paired(*clusters):
    """Each cluster is its stratum, the number who stop in month 1, and the number who do not."""
    return [
        (women, 1, reason, {"stratum": stratum, "cluster": cluster})
        for cluster, (stratum, stop, stay) in enumerate(clusters)
        for women, reason in ((stop, "cost"), (stay, None))
    ]


def test_balanced_half_samples():
    # With two strata, the four balanced halves are all four ways to take one cluster from each.
    result = durations(*paired((1, 1, 3), (1, 3, 3), (2, 2, 8), (2, 4, 1)), variance="brr")
    halves = [(1 + 2) / (4 + 10), (1 + 4) / (4 + 5), (3 + 2) / (6 + 10), (3 + 4) / (6 + 5)]
    assert figure(result)["se"] == pytest.approx(sqrt(sum((each - 10 / 25) ** 2 for each in halves) / 4))


def test_half_samples_need_two_clusters_a_stratum():
    with pytest.raises(fplife.InputError, match="exactly two clusters"):
        figure(durations(*paired((1, 1, 3), (1, 3, 3), (2, 2, 8)), variance="brr"))


def test_a_lone_cluster_is_centred_on_the_grand_mean():
    # The rate is 6/20, so the clusters' scores are (1 - 1.2)/20, (3 - 1.8)/20 and (2 - 3)/20.
    result = durations(*paired((1, 1, 3), (1, 3, 3), (2, 2, 8)))
    assert figure(result)["se"] == pytest.approx(sqrt((-0.2 - 1.2) ** 2 + (-1.0) ** 2) / 20)


def test_no_events_give_zero_and_an_upper_limit():
    found = figure(durations((50, 1, None), (1, 2, "failure"), (49, 2, None)), cause="failure")
    assert (found["estimate"], *limits(found)) == pytest.approx((0, 0, 3.7 / 100))


def test_unequal_weights_widen_the_limit_for_no_events():
    # The effective number is (50 + 150)^2 / (50 + 450) = 80.
    result = durations((50, 1, None, {"weight": 1}), (50, 2, "failure", {"weight": 3}))
    assert limits(figure(result, cause="failure")) == pytest.approx((0, 3.7 / 80))
    assert limits(figure(result, "continuation")) == pytest.approx((1 - 3.7 / 80, 1))


@pytest.mark.parametrize(
    ("women", "stops", "settings", "flag"),
    [
        (24, 12, {"min_starters": 0}, "too_few"),
        (25, 12, {}, "unreliable"),
        (99, 50, {}, "unreliable"),
        (100, 50, {}, None),
        (100, 13, {}, "unreliable"),  # The relative error is sqrt(0.87 / 13) = 25.9%.
        (100, 14, {}, None),  # sqrt(0.86 / 14) = 24.8%
        (124, 50, {"convention": "dhs"}, "too_few"),
        (125, 50, {"convention": "dhs"}, "unreliable"),
        (249, 50, {"convention": "dhs"}, "unreliable"),
        (250, 50, {"convention": "dhs"}, None),
    ],
)
def test_flags(women, stops, settings, flag):
    found = figure(durations((stops, 1, "failure"), (women - stops, 1, None), **settings))
    assert (found["flag"], found["at_risk"], found["events"]) == (flag, women, stops)


def test_pearl_rates_have_exact_poisson_limits():
    # 3 x 4 + 2 x 18 + 10 x 24 = 288 months in all, and 3 x 4 + 12 x 12 = 156 in the first year.
    found = row(durations((3, 4, "failure"), (2, 18, "failure"), (10, 24, None)).summaries)
    for name, failures, months in (("pearl", 5, 288), ("pearl_first_year", 3, 156)):
        counts = failures, chi2.ppf(0.025, 2 * failures) / 2, chi2.ppf(0.975, 2 * failures + 2) / 2
        assert [found[name + end] for end in ("", "_ci_low", "_ci_high")] == pytest.approx(
            [1200 * count / months for count in counts]
        )


def test_the_median_is_interpolated_and_absent_until_half_have_stopped():
    # Continuation falls from 0.7 to 0.2 in month 2, so it passes one half 2/5 of the way through.
    found = row(durations((30, 1, "cost"), (50, 2, "cost"), (20, 3, None)).summaries)
    assert found["median_months"] == pytest.approx(1.4)
    assert found["median_months_ci_low"] < 1.4 < found["median_months_ci_high"]
    assert row(durations((3, 1, "cost"), (7, 3, None)).summaries)["median_months"] is None


def test_a_table_from_one_cluster_claims_no_precision():
    found = figure(durations((50, 1, "cost", {"cluster": 1}), (100, 2, None, {"cluster": 1})))
    assert found["ci_low"] is None or found["ci_high"] - found["ci_low"] > 0.1
