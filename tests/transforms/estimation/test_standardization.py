"""Standardized rates (Vaughan and others 1980, table C) and their errors."""

import random

import polars as pl
import pytest

import fplife
from fplife.schemas.errors import InputError
from tests.builders import row


def episodes(*groups):
    """Each group is (method, intention, women, how many of them fail in month 1)."""
    return pl.DataFrame(
        {
            "method": method,
            "intention": name,
            "duration": 1 if n < failed else 12,
            "reason": "failure" if n < failed else None,
        }
        for method, name, size, failed in groups
        for n in range(size)
    )


PILL = [("pill", "delay", 40, 8), ("pill", "prevent", 160, 16), ("pill", "indeterminate", 50, 0)]


def standardized(frame, weights="equal", measure="gross", cause="failure", **options):
    result = fplife.analyze(frame, standardize={"dimension": "intention", "weights": weights}, **options)
    keys = {"dimension": "intention", "category": "standardized", "month": 6}
    return row(result.rates, measure=measure, cause=cause, **keys)


@pytest.mark.parametrize(
    ("weights", "share"), [("equal", 0.5), ("pooled", 0.2), ({"delay": 3, "prevent": 1}, 0.75)], ids=str
)
def test_by_hand(weights, share):
    # Delay fails at 8/40 and prevent at 16/160, each with a binomial variance.
    found = standardized(episodes(*PILL), weights)
    assert found["estimate"] == pytest.approx(share * 0.2 + (1 - share) * 0.1)
    assert found["se"] ** 2 == pytest.approx(share**2 * 0.2 * 0.8 / 40 + (1 - share) ** 2 * 0.1 * 0.9 / 160)
    assert found["ci_low"] < found["estimate"] < found["ci_high"]
    assert (found["events"], found["at_risk"], found["flag"]) == (24, 176, "unreliable")


def test_continuation_mirrors_the_share_ended():
    ended, continuing = (
        standardized(episodes(*PILL), measure=m, cause="any") for m in ("net", "continuation")
    )
    assert [continuing[key] for key in ("estimate", "ci_low", "ci_high")] == pytest.approx(
        [0.85, 1 - ended["ci_high"], 1 - ended["ci_low"]]
    )


def test_a_method_that_lacks_a_category_has_no_standardized_rate():
    rates = fplife.analyze(episodes(*PILL, ("iud", "prevent", 30, 1)), standardize="intention").rates
    standard = rates.filter(category="standardized")
    assert set(standard["method"]) == {"pill", "all_reversible", "all"}
    assert standard.filter(month=24)["estimate"].count() == 0  # Nobody was followed that long.


@pytest.mark.parametrize(("weights", "message"), [({"dealy": 1}, "delay"), ({"delay": 0}, "above zero")])
def test_unusable_weights(weights, message):
    with pytest.raises(InputError, match=message):
        standardized(episodes(*PILL), weights)


def plain_mean(rows):
    """The simple mean of the two six-month net failure rates."""
    total = 0.0
    for name in ("delay", "prevent"):
        using = 1.0
        for month in range(1, 7):
            at_risk = [each for each in rows if each["intention"] == name and each["duration"] >= month]
            ending = [each for each in at_risk if each["duration"] == month and each["reason"]]
            size = sum(each["weight"] for each in at_risk)
            total += using * sum(each["weight"] for each in ending if each["reason"] == "failure") / size / 2
            using *= 1 - sum(each["weight"] for each in ending) / size
    return total


def test_design_errors_against_a_jackknife():
    """Both categories share each cluster's risk, so adding their variances would give too little."""
    draw, rows = random.Random(5), []
    for cluster in range(40):
        risk = draw.choice([0.05, 0.7])
        rows += [
            {
                "method": "pill",
                "intention": ("delay", "prevent")[n % 2],
                "duration": draw.randint(1, 10),
                "reason": "failure" if draw.random() < risk else draw.choice(["cost", None]),
                "weight": draw.uniform(0.5, 2),
                "cluster": cluster,
                "stratum": cluster // 10,
            }
            for n in range(24)
        ]
    whole, variance = plain_mean(rows), 0.0
    for cluster in range(40):
        rest = [
            each | {"weight": each["weight"] * (10 / 9 if each["stratum"] == cluster // 10 else 1)}
            for each in rows
            if each["cluster"] != cluster
        ]
        variance += 9 / 10 * (plain_mean(rest) - whole) ** 2
    found = standardized(pl.DataFrame(rows), measure="net", last_month="full")
    assert found["estimate"] == pytest.approx(whole)
    assert found["se"] == pytest.approx(variance**0.5, rel=0.02)
