"""`fplife compare`, and every published table on every format."""

import io
from itertools import product
from pathlib import Path

import polars as pl
import pytest

import fplife
from fplife.cli import main
from fplife.schemas.tables import AGGREGATES
from fplife.transforms.synthetic.register import synthetic_register
from tests.builders import command, row
from tests.panels import assert_sound, calendar
from tests.r import r  # noqa: F401
from tests.transforms.formats.test_calendars import as_calendar, as_dhs, as_pma, random_histories
from tests.transforms.formats.test_episodes import who_trial  # noqa: F401
from tests.transforms.tables.test_relative_risks import simulated

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_the_two_iuds_of_the_who_trial(r, who_trial):  # noqa: F811
    done = command("compare", who_trial, "--csv")
    assert done.returncode == 0, done.stderr
    table = pl.read_csv(io.StringIO(done.stdout), infer_schema_length=None)
    found = table.filter(method="iud", cause="any", statistic="log_rank").row(0, named=True)
    result = fplife.analyze(who_trial)
    arms = pl.read_csv(next(Path(each) for each in who_trial.read_text().split("'") if "admit" in each))
    months = result.intervals.join(
        arms.select("a122", subject_id=pl.col("id").cast(pl.String)), on="subject_id"
    )
    code = """test <- survdiff(Surv(exit_month, cause != "") ~ a122, months)
    answer <- c(test$chisq, pchisq(test$chisq, 1, lower.tail = FALSE), nrow(months))"""
    assert [found["estimate"], found["p_value"], 866] == pytest.approx(r("survival", code, months=months))


def test_the_text_and_its_options(tmp_path, capsys):
    simulated(600).write_csv(tmp_path / "trial.csv")
    study = tmp_path / "trial.toml"
    study.write_text(
        '[source]\npath = "trial.csv"\n[analysis]\nby = ["arm"]\nreferences = { arm = 1 }\n'
        'relative_risks = { cause = "failure" }\n'
    )
    assert main(["compare", str(study), "--adjusted", "--reference", "method=iud"]) == 0
    printed = capsys.readouterr().out
    assert all(each in printed for each in ("against IUD", "against arm 1", "(cause: failure)"))
    assert main(["compare", str(study), "--adjusted", "--csv"]) == 0
    assert capsys.readouterr().out.startswith("scope,method,cause,dimension,")
    assert main(["compare", str(study), "--reference", "iud"]) == 2
    simulated(60).filter(method="pill").write_csv(tmp_path / "one.csv")
    assert main(["compare", str(tmp_path / "one.csv")]) == 0
    assert "only one group" in capsys.readouterr().out


def every_table(source, **settings):
    result = fplife.analyze(source, relative_risks=True, **settings)
    for name, table in AGGREGATES.items():
        assert getattr(result, name).schema == table.schema
        assert_sound(getattr(result, name))
    return result


def followup():
    answers = [
        {"item_12": "no", "item_25": "yes"},
        {"item_12": "no", "item_25": "no", "item_26": "1967-06", "item_27": "cost", "item_28": "no"},
        {"item_12": "no", "item_25": "no", "item_26": "1967-09", "item_27": "cost", "item_28": "yes", "item_30": "yes"},
        {"item_12": "yes", "item_14": "1967-08", "item_15": "first"},
    ]  # fmt: skip
    usual = {"item_5": "1967-01-07", "item_36": "1968-06-20"}
    return pl.DataFrame(
        {"item_2": n, "item_6": ("pill", "iud")[n % 5 > 2]} | usual | answers[n % 4] for n in range(60)
    )


def episodes():
    frame = pl.read_csv(Path(__file__).parents[2] / "examples" / "episodes.csv")
    return frame.rename({"Client ID": "subject_id"})


CALENDARS = list(random_histories(1, people=48))
# Each with the column that tells people apart, and its names for weight, cluster and stratum.
USUAL = ("weight", "cluster", "stratum")
RECORDS = {
    "dhs": (lambda: as_dhs(CALENDARS), "caseid", ("v005", "v021", "v022")),
    "pma": (lambda: as_pma(CALENDARS), "FQmetainstanceID", ("FQweight", "EA_ID", "strata")),
    "calendar": (lambda: as_calendar(CALENDARS), "subject_id", USUAL),
    "visits": (lambda: synthetic_register(60, 2).visits, "subject_id", USUAL),
    "episodes": (episodes, "subject_id", USUAL),
    "durations": (lambda: simulated(60).with_row_index("subject_id"), "subject_id", USUAL),
    "followup": (followup, "item_2", USUAL),
}
SPLIT = {"by": ["arm", ["arm", "site"]], "horizons": "all"}
VARIANCES = ("greenwood", "design", "brr", "tietze")
# The three kinds of calendar give the same histories, so each need not meet every variance.
SPARED = [("dhs", "greenwood"), ("dhs", "tietze"), ("pma", "design"), ("pma", "brr"), ("pma", "tietze")]


@pytest.mark.parametrize(
    ("name", "variance"), [each for each in product(RECORDS, VARIANCES) if each not in SPARED]
)
def test_every_table_from_records(name, variance):
    build, person, design = RECORDS[name]
    number = pl.col(person).rank("dense")
    values = (number % 4 / 2, number % 6, number % 3)
    frame = build().with_columns(
        **dict(zip(design, values, strict=True)),
        arm=number // 3 % 2,
        site=number // 6 % 2 * (number // 3 % 2),
    )
    result = every_table(frame, multistate={"months": 8}, variance=variance, **SPLIT)
    assert set(result.transitions["dimension"]) == {"all", "arm", "arm / site"}
    assert result.prevalence.is_empty() == result.after_stopping.is_empty() == (name == "durations")


def test_every_table_from_nsfg(shared_data, tmp_path):
    study, files = tmp_path / "nsfg.toml", shared_data / "nsfg"
    study.write_text(
        f"[source]\npath = '{files}/2002FemResp.dat.gz'\npregnancies = '{files}/2002FemPreg.dat.gz'\n"
    )
    result = every_table(study, multistate=True, by=["intention"], horizons=[12])
    assert row(result.transitions, origin="sterilized", destination="sterilized", month=12)["estimate"] == 1


@pytest.mark.parametrize("variance", ["greenwood", "tietze"])
@pytest.mark.parametrize(
    "columns",
    [
        {"month": [1, 2, 1, 2], "withdrawn": [20, 40, 30, 10], "failure": [1, 0, 3, 2], "cost": [5, 9, 2, 1]},
        {"cohort": list("abab"), "started": 50, "1": [40, 45, 30, 35], "2": [30, None, 20, None]},
    ],
    ids=["counts", "cohorts"],
)
def test_every_table_from_counts(columns, variance):
    frame = pl.DataFrame(columns | {"arm": list("xxyy"), "site": list("uuvv")})
    result = every_table(frame, variance=variance, **SPLIT)
    assert result.comparisons.height
    with pytest.raises(fplife.InputError, match="multistate has no meaning"):
        fplife.analyze(frame, multistate=True, **SPLIT)


@pytest.mark.parametrize("variance", ["greenwood", "design"])
@pytest.mark.parametrize(
    ("histories", "weights"),
    [
        ([(".pp..PPPcc", "  e")], [1]),
        (["......."] * 2, [1, 2]),
        (["p", "p"], [1, 2]),
        (["sssssss", ".ssssss"], [1, 2]),
        ([".pp......", ".ii......", "........."], [0, 0, 1]),
        ([".pp......", ".ii......", ".ppp....."], [1, 0, 1]),
    ],
    ids=[
        "one person",
        "nobody using",
        "no month observed",
        "all absorbed",
        "no user has weight",
        "one arm has none",
    ],
)
def test_every_table_from_next_to_nothing(histories, weights, variance):
    frame = calendar(histories, weight=weights, arm=[0, 1, 0][: len(histories)])
    every_table(frame, multistate=True, by=["arm"], variance=variance)
