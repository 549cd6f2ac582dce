"""The landing, withdrawing a version, and erasing a client."""

import shutil
import zipfile
from pathlib import Path

import duckdb
import polars as pl
import pytest

from fplife.cli import main
from fplife.flows.analysis import sources
from fplife.flows.analysis.ingest import ingest
from fplife.flows.analysis.outcome import outcome_of
from fplife.flows.analysis.pipeline import analysis_of
from fplife.flows.analysis.workroom import Workroom
from fplife.transforms.synthetic.register import synthetic_register
from fplife.warehouse.store import Warehouse
from fplife.warehouse.study_file import load_study

VISITS = synthetic_register(150, 2).visits
HER = "SYN-042"


def landed(store, folder):
    with store.workspace() as work, store.landing("s", work) as landing:
        _, records = ingest(
            load_study(folder, {"by": ["facility"]}), Workroom.within_limit(work.folder), landing
        )
        landing.commit()
    return records


def same(one, other):
    return one.lots.whole().equals(other.lots.whole()) and (one.checks, one.accounts, one.headers) == (
        other.checks,
        other.accounts,
        other.headers,
    )


@pytest.fixture
def exports(tmp_path):
    (folder := tmp_path / "exports").mkdir()
    for (year,), rows in VISITS.group_by(pl.col("visit_date").dt.year()):
        rows.write_csv(folder / f"{year}.csv", date_format="%d/%m/%Y")
    return folder


def test_only_what_is_new_is_read_and_the_result_is_a_fresh_warehouses(exports, tmp_path, monkeypatch):
    store, read, read_source = Warehouse(tmp_path / "w"), [], sources.read_source
    monkeypatch.setattr(
        sources, "read_source", lambda name, *rest: read.append(name) or read_source(name, *rest)
    )
    changes = {
        "2025.csv": lambda: VISITS.tail(200).write_csv(exports / "2025.csv"),
        "first.csv": lambda: (exports / "2023.csv").rename(exports / "first.csv"),
        None: lambda: (exports / "2024.csv").unlink(),
    }
    landed(store, exports)
    for name, change in changes.items():
        change()
        read.clear()
        again = landed(store, exports)
        assert read == [name] * bool(name)
        assert same(again, ingest(load_study(exports, {"by": ["facility"]}), Workroom.within_limit())[1])
    path = tmp_path / "w/records/s/landing.duckdb"
    assert path.stat().st_mode & 0o077 == 0
    with duckdb.connect(path, read_only=True) as db:
        assert db.execute("select count(*) from duckdb_tables()").fetchone() == (3,)


@pytest.mark.parametrize("kept", [0, 5_000, 20_000])
def test_a_landing_that_was_cut_short_is_made_again(exports, tmp_path, kept):
    store, path = Warehouse(tmp_path / "w"), tmp_path / "w/records/s/landing.duckdb"
    first = landed(store, exports)
    path.write_bytes(path.read_bytes()[:kept])
    assert same(landed(store, exports), first)


@pytest.fixture(scope="module")
def published(tmp_path_factory):
    """Versions 1 and 2 are recent, and 3 is a backfill."""
    folder = tmp_path_factory.mktemp("undoing")
    bad = VISITS.filter(subject_id=HER).tail(1).with_columns(quantity=pl.lit(-7, pl.Int32))
    pl.concat([VISITS, bad]).write_csv(folder / "s.csv")
    store = Warehouse(folder / "w")
    for as_of in ("2025-11-30", "2025-12-31", "2024-12-31"):
        with store.workspace() as work:
            store.publish(work, outcome_of(analysis_of(load_study(folder / "s.csv", {"as_of": as_of}))).draft)
    landed(store, folder / "s.csv")
    return folder / "w"


@pytest.fixture
def store(published, tmp_path, monkeypatch):
    monkeypatch.setenv("FPLIFE_WAREHOUSE", str(shutil.copytree(published, tmp_path / "w")))
    return Warehouse(tmp_path / "w")


def versions_in(store, table):
    return store.sql(f"select distinct version from {table} order by 1")["version"].to_list()


def test_a_withdrawn_version_leaves_all_but_history_and_can_come_back(store):
    wrong = store.versions().row(1, named=True)
    assert main(["withdraw", "s", "2"]) == 0
    assert [versions_in(store, table) for table in ("rates", "episodes", "trends", "history.rates")] == [
        [1],
        [1],
        [1, 3],
        [1, 2, 3],
    ]
    assert store.previous("s", wrong["as_of"]) == 1
    assert store.find("s", wrong["as_of"], wrong["fingerprint"]) == 2
    assert main(["withdraw", "s", "2", "--undo"]) == 0
    assert versions_in(store, "rates") == [2]


def test_with_every_version_withdrawn_commands_say_so(store, capsys):
    for version in "123":
        main(["withdraw", "s", version])
    assert (main(["versions", "s"]), main(["report"])) == (0, 2)
    assert "is withdrawn" in capsys.readouterr().err


def test_she_is_erased_from_every_file_and_nobody_else_is(store, capsys):
    before, rates = store.sql("from episodes"), store.sql("from history.rates")
    assert store.sql("from rejected_rows").height == 1
    assert main(["forget", "s", HER, "nobody"]) == 0
    said = capsys.readouterr().out
    assert "Erased 1 of 2" in said and "number 2" in said and "source files" in said and HER not in said
    assert store.sql("from episodes").equals(before.filter(pl.col("subject_id") != HER))
    assert store.sql("from rejected_rows").is_empty() and store.sql("from history.rates").equals(rates)
    assert not (store.root / "records/s/landing.duckdb").exists()
    for path in (store.root / "records/s").iterdir():
        with duckdb.connect(path, read_only=True) as db:
            assert db.execute("select count(*) from records where subject_id = ?", [HER]).fetchone() == (0,)


def test_prune_keeps_the_newest_periods(store):
    assert [version for _, version, _ in store.prune("s", 2)] == [3]
    store.prune("s", 0)
    assert list((store.root / "records/s").iterdir()) == []


def test_a_format_1_warehouse_can_be_withdrawn_from_and_forgotten_in(tmp_path):
    zipfile.ZipFile(Path(__file__).parent / "formats" / "1.zip").extractall(tmp_path)
    store = Warehouse(next(tmp_path.rglob("fplife.duckdb")).parent)
    study, version = store.versions().filter("current").select("study", "version").row(0)
    subject = store.sql("from episodes").filter(study=study)["subject_id"][0]
    assert store.forget(study, [subject])[0] == {subject}
    assert subject not in store.sql("from episodes").filter(study=study)["subject_id"]
    store.withdraw(study, version)
    assert store.sql("from rates").filter(study=study, version=version).is_empty()
