"""Every example is the same ten women in another layout, so each must give the same rates."""

from pathlib import Path

import polars as pl
import pytest

import fplife

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"

# Injectable: of 5, one lapses on day 91 (month 3), one switches on day 100 (month 4), one lapses on day 182
# (month 6). Pill: of 3, one runs out on day 84 (month 3) and one on day 168 (month 6). Implant: of 3, one is
# removed on day 240 (month 8). Everyone else is still using after 12 months.
CONTINUATION = {
    "injectable": [4 / 5, 2 / 5, 2 / 5],
    "pill": [2 / 3, 1 / 3, 1 / 3],
    "implant": [1, 1, 2 / 3],
    "all": [9 / 11, 6 / 11, 5 / 11],
}


def assert_the_ten_women(source, **options):
    rates = fplife.analyze(source, **options).rates.filter(
        pl.col("month") <= 12, measure="continuation", dimension="all"
    )
    for method, expected in CONTINUATION.items():
        assert rates.filter(method=method).sort("month")["estimate"].to_list() == pytest.approx(expected), (
            method
        )


@pytest.mark.parametrize("study", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_example(study):
    assert_the_ten_women(study)


def test_a_line_list_needs_no_study_file():
    assert_the_ten_women(EXAMPLES / "dhis2_line_list.csv")
