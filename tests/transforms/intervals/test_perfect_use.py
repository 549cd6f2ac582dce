"""Perfect use, worked by hand."""

import polars as pl
import pytest

import fplife
from fplife.schemas.errors import InputError
from tests.builders import accounts, rate, spans, survey, woman

STATES = {"p": "pill", "i": "iud", ".": "none"}


def analyze(*women, without_sex=(), **options):
    """Each is her months, with capitals for perfect use, and her reason for stopping the pill."""
    rows = [
        {
            "subject_id": str(person),
            "month": 1400 + month,
            "state": STATES[letter.lower()],
            "reason": reason if month == f".{months}".lower().rfind("p") else None,
            "used_perfectly": None if letter == "." else "yes" if letter.isupper() else "no",
            "had_sex": "no" if month in without_sex else "yes",
        }
        for person, (months, reason) in enumerate(women)
        for month, letter in enumerate(f".{months}..")
    ]
    frame = pl.DataFrame(rows, infer_schema_length=None)
    return fplife.analyze(frame, **{"perfect_use": True, "lag_months": 0, "horizons": [3]} | options)


def test_only_perfect_months_and_the_stops_in_them_count():
    women = [("PpPP", "failure"), ("PPPp", "failure"), ("pp", "failure"), ("PPPP", "cost"), ("Pp", "cost")]
    result = analyze(*women)
    assert [span[2:4] for span in spans(result)] == [
        (3, "failure"),
        (3, None),
        (4, "other_method_related"),
        (1, None),
    ]
    assert rate(result, "gross", "failure", 3) == pytest.approx(1 / 3)
    counted = accounts(result)
    assert counted["months without perfect use, taken off the clock"] == 5
    assert counted["stops in a month without perfect use, censored"] == 3
    assert counted["only months without perfect use"] == 1
    assert [span[3] for span in spans(analyze(*women, perfect_use=False))].count("failure") == 3


@pytest.mark.parametrize(("months", "expected"), [("PpPPp", (2, None)), ("PpPPP", (3, "failure"))])
def test_a_month_that_is_also_without_sex_comes_off_once(months, expected):
    result = analyze((months, "failure"), without_sex=(2, 3, 5), skip_months_without_sex=True)
    assert spans(result)[0][2:4] == expected


def test_imperfect_months_before_the_window_move_her_entry():
    assert spans(analyze(("PpPPpP", "failure"), window_months=4))[0][1:4] == (2, 4, "failure")


def test_neither_a_switch_from_an_imperfect_month_nor_the_idle_month_counts():
    result = analyze(("Pp.II", "more_effective"), scopes=["method", "any_method"])
    assert spans(result)[0] == ("pill", 0, 1, None, False)
    assert spans(result, "any_method")[0][:3] == ("pill", 0, 3)


def test_extended_scopes_are_refused():
    with pytest.raises(
        InputError, match=r"method_extended counts months of non-use.*Remove it from `scopes`"
    ):
        analyze(("PP", "failure"), scopes=["method", "method_extended"])


def test_input_without_the_column_is_refused():
    with pytest.raises(InputError, match=r"perfect_use.*used_perfectly"):
        fplife.analyze(survey(woman("0111100000", "    1")), perfect_use=True)
