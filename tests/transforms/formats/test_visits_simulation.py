"""Rates from simulated registers, against the episodes that are known to lie behind them."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import fplife
from fplife.transforms.synthetic.register import synthetic_register
from tests.builders import row

START, END = date(2023, 1, 1), date(2025, 12, 31)
GRACE = timedelta(days=28)
METHODS = ("pill", "injectable", "condom", "implant", "iud", "all")
HORIZONS = (3, 6, 12)
# In standard errors. The truth is of the same clients, so chance seldom moves an estimate even by two.
TOLERANCE = 2.5
TABLES = ("rates", "life_tables", "summaries", "decrements", "episodes", "intervals")


@cache
def programme(**options):
    return synthetic_register(**{"clients": 30_000, "facilities": 4, "start": START, "end": END} | options)


def analyze(visits, **options):
    return fplife.analyze(visits, format="visits", horizons=list(HORIZONS), **options)


def true_rate(truth, method, month):
    days = (pl.col("end_date") - pl.col("start_date")).dt.total_days()
    ended = ((days / 30.4375).floor() + 1 <= month).fill_null(False)
    return (truth if method == "all" else truth.filter(method=method)).select(ended.mean()).item()


def errors(result, truth, as_of, **group):
    """For each method and horizon, the estimate less the truth, and the estimate's standard error."""
    started = truth.filter(pl.col("start_date").is_between(START, as_of - GRACE))
    found = {}
    for method in METHODS:
        for month in HORIZONS:
            figure = row(result.rates, method=method, measure="net", cause="any", month=month, **group)
            found[method, month] = figure["estimate"] - true_rate(started, method, month), figure["se"]
    return found


def beyond_chance(found):
    return {key: round(error, 4) for key, (error, se) in found.items() if abs(error) > TOLERANCE * se}


def warnings(result):
    return " ".join(result.checks.filter(severity="warning", result="failed")["detail"])


def test_the_register_is_seeded_and_in_order():
    first, again, other = (synthetic_register(500, seed=seed) for seed in (1, 1, 2))
    assert first.visits.equals(again.visits) and first.truth.equals(again.truth)
    assert not first.visits.equals(other.visits)
    assert first.visits["visit_date"].is_sorted()
    assert first.visits["visit_date"].is_between(START, END).all()


def test_more_dropout_from_a_date_shows_only_after_it():
    change = date(2025, 1, 1)
    truths = programme().truth, programme(dropout_change=(change, 2)).truth
    early = pl.col("start_date").is_between(START, date(2024, 6, 1))
    usual, changed = (true_rate(truth.filter(early), "injectable", 6) for truth in truths)
    assert changed == pytest.approx(usual, abs=0.02)
    usual, changed = (true_rate(t.filter(pl.col("start_date") >= change), "injectable", 6) for t in truths)
    assert 1 - changed == pytest.approx((1 - usual) ** 2, abs=0.03)


def test_episodes_seen_to_end_are_the_true_ones():
    register = programme(already_using=0)
    # By then even a pregnancy has been reported.
    settled = pl.col("end_date") < END - timedelta(days=100)
    found = analyze(register.visits).episodes.rename({"state": "method"})
    found = found.filter(settled, ~pl.col("method").is_in(["none", "pregnant", "unknown"]))
    columns = ["subject_id", "method", "start_date", "end_date"]
    assert_frame_equal(found[columns], register.truth.filter(settled)[columns], check_row_order=False)


def test_a_young_programme():
    as_of = date(2024, 4, 30)
    register = programme(end=as_of, already_using=0)
    assert beyond_chance(errors(analyze(register.visits), register.truth, as_of)) == {}


def test_an_old_programme_whose_register_opens_on_many_users():
    register = programme(already_using=0.4)
    assert beyond_chance(errors(analyze(register.visits), register.truth, END)) == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "as_of", [date(2025, 2, 28), date(2025, 5, 15), date(2025, 8, 31), date(2025, 12, 1)]
)
def test_the_season_does_not_matter(as_of):
    register = programme(seasonality=0.8)
    assert beyond_chance(errors(analyze(register.visits, as_of=as_of), register.truth, as_of)) == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("missing", "harm"),
    [
        # The grace period already hides most of one last month, so that case does the least harm.
        ((date(2025, 12, 1), END), 0.004),
        ((date(2025, 11, 1), END), 0.04),
        ((date(2024, 9, 1), date(2024, 9, 30)), 0.05),
    ],
    ids=["last month", "last two months", "middle month"],
)
def test_a_missing_upload_is_not_a_wave_of_dropouts(missing, harm):
    register = programme(clients=60_000)
    facility = register.visits["facility"].mode().item()
    visits = register.visits.filter(
        ~((pl.col("facility") == facility) & pl.col("visit_date").is_between(*missing))
    )
    own_truth = register.truth.filter(facility=facility)
    group = {"dimension": "facility", "category": facility}

    result = analyze(visits, by=["facility"])
    assert [name for name in visits["facility"].unique() if name in warnings(result)] == [facility]
    assert beyond_chance(errors(result, register.truth, END)) == {}
    guarded = errors(result, own_truth, END, **group)
    assert beyond_chance(guarded) == {}

    unguarded = errors(analyze(visits, by=["facility"], silence_days=0), own_truth, END, **group)
    assert unguarded["injectable", 12][0] - guarded["injectable", 12][0] > harm


@pytest.mark.parametrize("as_of", [date(2024, 2, 29), date(2025, 7, 15)])
@pytest.mark.parametrize("recorded_late", [False, True])
def test_as_of_equals_the_file_cut_at_that_date(as_of, recorded_late):
    visits = programme(clients=4000).visits
    known_on = "visit_date"
    if recorded_late:
        delays = np.random.default_rng(1).choice([0, 0, 0, 3, 20, 60], visits.height)
        visits = visits.with_columns(recorded_date=pl.col("visit_date") + pl.duration(days=pl.Series(delays)))
        known_on = "recorded_date"
    options = {"by": ["facility", "age_group"], "scopes": ["method", "any_method"]}
    whole = analyze(visits, as_of=as_of, **options)
    cut = analyze(visits.filter(pl.col(known_on) <= as_of), **options)
    assert cut.as_of == whole.as_of == as_of
    for table in TABLES:
        assert_frame_equal(getattr(whole, table), getattr(cut, table))
