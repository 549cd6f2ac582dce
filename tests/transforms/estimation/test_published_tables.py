"""The worked tables of the papers that fplife follows."""

import polars as pl
import pytest

import fplife
from tests.builders import rate, row, survey, woman


@pytest.fixture(scope="module")
def table_iii(shared_data):
    return shared_data / "published" / "tietze-lewit-table-III-1.csv"


def test_tietze_and_lewits_rates(table_iii):
    result = fplife.analyze(table_iii)
    published = {
        ("continuation", "any"): 0.65907,
        ("gross", "failure"): 0.04449,
        ("net", "failure"): 0.03616,
        ("net", "wanted_pregnancy"): 0.03133,
        ("net", "no_need"): 0.01512,
        ("net", "other"): 0.13565,
        ("net", "change_of_method"): 0.12266,
    }
    # The paper rounds to five places at each step.
    assert {key: rate(result, *key) for key in published} == pytest.approx(published, abs=2e-5)
    assert result.life_tables["exposed"].to_list()[:4] == [674.5, 601, 540, 474.5]


def test_tietze_and_lewits_limits(table_iii):
    rates = fplife.analyze(table_iii, variance="tietze").rates.filter(month=12)
    failure, no_need = (row(rates, measure="net", cause=cause) for cause in ("failure", "no_need"))
    assert (failure["events"], no_need["events"]) == (14, 5)
    assert failure["se"] == pytest.approx(0.00949, abs=5e-6)
    assert (failure["ci_low"], failure["ci_high"]) == pytest.approx((0.017, 0.055), abs=5e-4)
    assert (no_need["ci_low"], no_need["ci_high"]) == pytest.approx((0.005, 0.035), abs=5e-4)
    assert row(rates, measure="continuation")["se"] == row(rates, measure="net", cause="any")["se"]


def test_tietze_and_lewits_limit_for_no_terminations(table_iii):
    """Appendix IV, paragraph 12: none for planning pregnancy, of 144 in all, gives 0.88 per 100."""
    first_year, planning = pl.col("month") <= 12, pl.col("wanted_pregnancy")
    moved = pl.read_csv(table_iii).with_columns(
        other=pl.col("other") + planning * first_year, wanted_pregnancy=planning * ~first_year
    )
    found = row(
        fplife.analyze(moved, variance="tietze").rates, measure="net", cause="wanted_pregnancy", month=12
    )
    assert (found["estimate"], found["ci_low"], found["ci_high"]) == pytest.approx((0, 0, 0.0088), abs=5e-5)


@pytest.mark.parametrize(("gross", "published"), [("exact", [0.7506, 0.6661]), ("potter", [0.7521, 0.6680])])
def test_trussell_and_menkens_two_causes(shared_data, gross, published):
    path = shared_data / "published" / "trussell-menken-table-I.csv"
    result = fplife.analyze(path, last_month="full", gross=gross, horizons=[2])
    surviving = [1 - rate(result, "gross", cause, month=2) for cause in ("cause_1", "cause_2")]
    assert surviving == pytest.approx(published, abs=5e-5)
    assert (surviving[0] * surviving[1] == pytest.approx(0.5, abs=1e-12)) == (gross == "exact")


def test_el_nomrosseys_cohorts(shared_data):
    result = fplife.analyze(shared_data / "published" / "el-nomrossey-cohorts.csv")
    table = result.life_tables.filter(method="all")
    # The paper misprints month 10 as .89189.
    monthly = [0.89593, 0.79273, 0.81321, 0.86542, 0.87746, 0.87069, 0.86567, 0.86335, 0.85849, 0.88, 0.92308]
    assert (1 - table["q"]).to_list() == pytest.approx(monthly, abs=5e-6)
    assert table["continuation"][4] == pytest.approx(0.43859, abs=1e-5)
    assert table["expected_months"].gather([0, 1, 4]).to_list() == pytest.approx([5.2, 4.7, 4.5], abs=0.05)


def test_vaughans_table_e_from_women_who_reproduce_its_first_row():
    # Of 1,000, 30 abandon contraception in month 1, and 12 of them conceive in month 3: C = .970, Pn = .600.
    # Of the other 970, 36 fail in month 6: Pu = .963. A switch on the way changes nothing.
    courses = [
        (18, "01", " 4", "0"),
        (12, "0100PPPPPPPPB", " 4", "0"),
        (36, "0111111PPPPPPPPB", "      1", "0"),
        (34, "0111", "   4", "2"),
        (900, "01", "", "1"),
    ]
    women = [woman(states.ljust(20, then), reasons) for n, states, reasons, then in courses for _ in range(n)]
    result = fplife.analyze(survey(*women), convention="tietze", scopes=["any_method", "any_method_extended"])
    found = row(result.decompositions, month=12)
    published = {"p_e": 0.952, "p_c": 0.934, "p_u": 0.963, "c": 0.970, "p_d": 0.018, "p_n": 0.600}
    assert {name: found[name] for name in published} == pytest.approx(published, abs=5e-4)


@pytest.mark.parametrize("convention", ["dhs", "trussell-menken"])
def test_table_e_identities_on_the_model_survey(model_survey, convention):
    result = fplife.analyze(
        model_survey, convention=convention, causes="status", scopes=["any_method", "any_method_extended"]
    )
    for method in ("all", "pill", "injectable"):
        found = row(result.decompositions, method=method, month=12)
        for name, scope, cause in [
            ("p_e", "any_method_extended", "failure"),
            ("p_u", "any_method", "failure"),
            ("c", "any_method", "abandonment"),
        ]:
            assert found[name] == pytest.approx(1 - rate(result, "gross", cause, scope=scope, method=method))
        assert found["p_e"] == pytest.approx(found["p_c"] + found["p_d"])
        assert found["p_c"] == pytest.approx(found["p_u"] * found["c"])
        assert found["p_d"] == pytest.approx(found["p_n"] * (1 - found["c"]))
