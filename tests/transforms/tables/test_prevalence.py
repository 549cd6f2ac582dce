import random
from collections import defaultdict
from datetime import date

import polars as pl
import pytest

import fplife
from tests.builders import row
from tests.panels import FIRST_MONTH, assert_sound, calendar

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def first_day(month):
    return date(1900 + (month - 1) // 12, (month - 1) % 12 + 1, 1)


def test_the_model_survey(model_survey, tmp_path):
    """Example 6 of DHS's Contraceptive Calendar Tutorial, from Stata's svy."""
    study = tmp_path / "model.toml"
    study.write_text(f"[source]\npath = '{model_survey}'\ncolumns = {{ stratum = 'v023' }}\n")
    table = fplife.analyze(study, by=["age_group"]).prevalence
    published = {
        (2010, 7): (6.826301, 1.394903),
        (2011, 3): (7.995632, 1.42497),
        (2015, 3): (22.24158, 1.91256),
    }
    for month, expected in published.items():
        found = row(table, calendar_month=date(*month, 1))
        assert (100 * found["estimate"], 100 * found["se"]) == pytest.approx(expected, abs=1e-5)
        ages = table.filter(method="all", dimension="age_group", calendar_month=date(*month, 1))
        assert ages["category"].to_list() == [f"{low}-{low + 4}" for low in range(15, 45, 5)]
        assert ages["people_n"].sum() == found["people_n"]


def test_age_is_that_of_each_month():
    draw = random.Random(1)
    histories = ["".join(draw.choice("pi..P?") * draw.randint(1, 9) for _ in range(6)) for _ in range(200)]
    born = [FIRST_MONTH - draw.randint(13 * 12, 46 * 12) for _ in histories]
    weights = [draw.randint(1, 4) for _ in histories]
    people = defaultdict(list)
    for history, birth, weight in zip(histories, born, weights, strict=True):
        for month, state in enumerate(history, FIRST_MONTH):
            low = (month - birth) // 60 * 5
            for category in ("all", f"{low}-{low + 4}") if 15 <= low < 45 and state != "?" else ():
                people[category, first_day(month)].append((weight, state == "p"))
    frame = calendar(histories, weight=weights, birth_date=[first_day(each) for each in born])
    table = fplife.analyze(frame, by=["age_group"]).prevalence.filter(method="pill")
    assert table.height == len(people)
    for found in table.iter_rows(named=True):
        own = people[found["category"], found["calendar_month"]]
        share = sum(weight for weight, uses in own if uses) / sum(weight for weight, _ in own)
        assert (found["estimate"], found["people_n"]) == pytest.approx((share, len(own)))


def test_dated_records_count_at_the_months_end_and_non_users_keep_their_group():
    rows = [
        ("a", "pill", "2020-01-10", "2020-03-15", "x"),
        ("b", "pill", "2020-02-10", None, "x"),
        ("c", "iud", "2020-01-20", None, "y"),
    ]
    frame = pl.DataFrame(rows, ["subject_id", "method", "start_date", "end_date", "arm"], orient="row")
    table = fplife.analyze(frame, as_of="2020-04-30", by=["arm"]).prevalence
    pill = table.filter(method="pill", category="all")
    assert pill["estimate"].to_list() == pytest.approx([1 / 2, 2 / 3, 1 / 3, 1 / 3])
    assert pill["se"][1] ** 2 == pytest.approx(2 / 3 * 1 / 3 / 3)
    assert table.filter(method="all", category="x")["estimate"].to_list() == [1, 1, 1 / 2, 1 / 2]
    assert set(table["population"]) == {"people in the records"}


def test_nobody_using_is_zero_with_an_upper_limit():
    table = fplife.analyze(calendar(["...."] * 100)).prevalence
    assert table.select("method", "estimate", "ci_high").rows() == [("all", 0, pytest.approx(0.037))] * 4


def test_those_without_weight_are_not_counted():
    table = fplife.analyze(calendar(["pp", "..", "pppp"], weight=[1, 3, 0])).prevalence
    assert table.filter(method="all").select("estimate", "people_n").rows() == [(1 / 4, 2)] * 2
    assert_sound(table)
