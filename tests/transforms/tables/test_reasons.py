"""Which stops the distribution of reasons counts."""

import pytest

import fplife
from tests.builders import survey, woman
from tests.transforms.formats.test_nsfg import analyze, respondent, tables


def test_a_reason_counts_from_the_month_of_the_interview_to_59_months_before():
    def stopped(months_ago, reason):
        return woman("011" + "0" * months_ago, "  " + reason)

    women = survey(stopped(0, "2"), stopped(1, "4"), stopped(59, "4"), stopped(60, "7"), stopped(5, " "))
    shares = dict(fplife.analyze(women).reasons.filter(method="all")["reason", "estimate"].rows())
    assert shares == pytest.approx({"wanted_pregnancy": 1 / 3, "side_effects": 2 / 3})


def test_a_source_that_can_tell_only_a_few_reasons_has_no_shares(tmp_path):
    women = [respondent(".pp.."), respondent(".pppx")]
    assert analyze(tmp_path, *tables("2002", women)).reasons.is_empty()
