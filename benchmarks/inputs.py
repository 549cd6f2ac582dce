"""Synthetic inputs for the speed benchmark. Run as a script, it writes one: NAME SIZE PATH."""

import sys
import zipfile
from collections.abc import Callable
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from fplife.transforms.synthetic.register import synthetic_register

VISITS_PER_CLIENT = 4.33
MONTHS = 36
STATES = ("none", "pill", "injectable", "condom", "pregnant")
_INTERVIEW = 1440


def _states(people: int) -> np.ndarray:
    """People by months: a Markov chain over STATES, oldest month first."""
    rng = np.random.default_rng(1)
    moves = rng.random((people, MONTHS)) < 0.08
    moves[:, 0] = True
    drawn = rng.integers(len(STATES), size=(people, MONTHS), dtype=np.int8)
    return np.take_along_axis(drawn, np.maximum.accumulate(moves * np.arange(MONTHS), axis=1), axis=1)


def _design(people: int) -> dict[str, np.ndarray]:
    number = np.arange(people)
    return {
        "subject_id": number,
        "cluster": number // 25,
        "stratum": number // 500,
        "weight": 0.5 + number % 7 / 6,
    }


def _newest_first(grid: np.ndarray, codes: str, separator: str = "") -> pl.Series:
    cells = pl.DataFrame(grid[:, ::-1].copy()).select(pl.all().replace_strict(dict(enumerate(codes))))
    return cells.select(pl.concat_str(pl.all(), separator=separator)).to_series()


def dhs(people: int) -> pl.DataFrame:
    calendar = _newest_first(_states(people), "0135P").str.pad_start(80)
    return pl.DataFrame(_design(people)).with_columns(vcal_1=calendar, v008=_INTERVIEW, v018=81 - MONTHS)


def panel(people: int) -> pl.DataFrame:
    """The same without a design, and with people leaving at different times."""
    length = pl.Series(np.random.default_rng(2).integers(12, MONTHS + 1, people))
    return dhs(people).select(
        "subject_id", pl.col("vcal_1").str.tail(length).str.pad_start(80), "v008", v018=81 - length
    )


def pma(people: int) -> pl.DataFrame:
    calendar = _newest_first(_states(people), "0759P", ",")
    return pl.DataFrame(_design(people)).with_columns(
        calendar_c1_full=calendar, interview_date=date(2019, 12, 15)
    )


def nsfg(people: int) -> pl.DataFrame:
    codes = np.array([1, 3, 8, 4, 1], dtype=np.int8)[_states(people)]
    months = {f"METHX{4 * month + 1}": codes[:, month] for month in range(MONTHS)}
    return pl.DataFrame(_design(people) | months).with_columns(
        cmintvw=_INTERVIEW, cmjan3yr=_INTERVIEW - MONTHS + 1
    )


def pregnancies(people: int) -> pl.DataFrame:
    conceived = _INTERVIEW - 10 - np.arange(0, people, 5) % 20
    return pl.DataFrame(
        {
            "caseid": np.arange(0, people, 5),
            "datecon": conceived,
            "datend": conceived + 9,
            "outcome": 1,
            "stopduse": 5,
        }
    )


def calendar(rows: int) -> pl.DataFrame:
    people = rows // MONTHS
    return pl.DataFrame(
        {
            "subject_id": np.repeat(np.arange(people), MONTHS),
            "month": np.tile(np.arange(MONTHS) + _INTERVIEW, people),
            "state": pl.Series(STATES).gather(_states(people).ravel()),
        }
    )


def write_visits(rows: int, path: Path) -> None:
    """Past ten million, the same visits are written again under other identifiers."""
    lot = min(rows, 10_000_000)
    visits = synthetic_register(round(lot / VISITS_PER_CLIENT), 500).visits
    with path.open("wb") as file:
        for number in range(rows // lot):
            subject = pl.col("subject_id").str.replace("^SYN", f"SY{number:X}")
            visits.with_columns(subject).write_csv(file, include_header=not number)


def facilities(count: int) -> pl.DataFrame:
    return synthetic_register(100 * count, count).visits


def episodes(rows: int) -> pl.DataFrame:
    rng = np.random.default_rng(3)
    start = np.datetime64("2020-01-01") + rng.integers(1000, size=rows)
    return pl.DataFrame(
        {
            "subject_id": np.arange(rows),
            "method": pl.Series(STATES[1:4]).gather(rng.integers(3, size=rows)),
            "start_date": start,
            "end_date": start + rng.integers(1000, size=rows),
            "reason": pl.Series([None, "failure", "cost"]).gather(rng.integers(3, size=rows)),
            **{f"one_of_{count}": rng.integers(count, size=rows) for count in (500, 5000)},
        }
    )


def followup(rows: int) -> pl.DataFrame:
    reason, end = pl.col("reason"), pl.col("end_date")
    return episodes(rows).select(
        item_2="subject_id",
        item_5="start_date",
        item_6="method",
        item_12=reason.eq_missing("failure"),
        item_14=pl.when(reason == "failure").then(end),
        item_26=pl.when(reason == "cost").then(end),
        item_37=date(2024, 12, 31),
    )


def counts(rows: int) -> pl.DataFrame:
    number = np.arange(rows)
    return pl.DataFrame(
        {
            "month": number % 50 + 1,
            "withdrawn": 3,
            "failure": 1,
            "site": pl.Series(number // 50).cast(pl.String) + "x",
        }
    )


def cohorts(rows: int) -> pl.DataFrame:
    return pl.DataFrame(
        {"cohort": np.arange(rows), "started": 100} | {str(month): 100 - 5 * month for month in range(1, 13)}
    )


TABLES: dict[str, Callable[[int], pl.DataFrame]] = {
    each.__name__: each
    for each in (
        dhs,
        panel,
        pma,
        nsfg,
        pregnancies,
        calendar,
        facilities,
        episodes,
        followup,
        counts,
        cohorts,
    )
}


def write_survey(extra_columns: int, path: Path) -> None:
    """A Stata file of 50,000 women, zipped if the path says so."""
    import pandas as pd

    women = dhs(50_000).to_pandas()
    padding = pd.DataFrame(
        np.zeros((len(women), extra_columns), dtype=np.int16), columns=[f"x{n}" for n in range(extra_columns)]
    )
    plain = path.with_suffix(".unzipped") if path.suffix == ".zip" else path
    pd.concat([women, padding], axis=1).to_stata(plain, write_index=False)
    if plain != path:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.write(plain, "survey.dta")
        plain.unlink()


def write_past_limit(name: str, path: Path) -> None:
    if name == "categories":
        episodes(200_000).with_columns(site=pl.col("subject_id") % 10_001).write_csv(path)
    elif name == "months":
        calendar(36_000).with_columns(
            pl.col("month") - 900 + 1200 * (pl.col("month") == _INTERVIEW + 35)
        ).write_csv(path)
    else:
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("survey.csv", "vcal_1\n")
            archive.filelist[0].file_size = 51 * 10**9


if __name__ == "__main__":
    name, size, target = sys.argv[1], sys.argv[2], Path(sys.argv[3])
    if name == "survey":
        write_survey(int(size), target)
    elif name == "visits":
        write_visits(int(size), target)
    elif name == "limit":
        write_past_limit(size, target)
    else:
        TABLES[name](int(size)).write_csv(target)
