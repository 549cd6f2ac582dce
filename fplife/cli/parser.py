"""Every command and its options. Each names the module that has the function of its name."""

import argparse
from pathlib import Path
from typing import Any


def _dimensions(text: str) -> list[list[str]]:
    return [[name.strip() for name in item.split("/")] for item in text.split(",") if item.strip()]


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError("it must be a whole number, 0 or more")
    return int(text)


def _analysis_options() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument(
        "input", metavar="INPUT", help="a data file, a folder of them, or a study file (.toml)"
    )
    add = parser.add_argument_group("analysis options, which override the study file").add_argument
    add("--format", help="what the rows mean (default: recognised from the columns)")
    add("--as-of", metavar="DATE", help="analyse the data as they stood on this date, such as 2026-11-30")
    add(
        "--by", type=_dimensions, action="extend", metavar="DIMENSION",
        help="split by this; repeat it or use commas for several, and A/B for a crossing",
    )  # fmt: skip
    add("--convention", help="dhs, tietze, trussell-menken or cohort (default: the format's own)")
    add(
        "--pregnancies", metavar="FILE", type=lambda text: str(Path(text).expanduser().absolute()),
        help="the NSFG pregnancy file that goes with the respondent file",
    )  # fmt: skip
    add("--name", help="the study's name (default: the file's)")
    return parser


def _warehouse_option() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument(
        "--warehouse", metavar="DIR", type=lambda text: Path(text).expanduser(), default=argparse.SUPPRESS,
        help="where versions are kept (default: $FPLIFE_WAREHOUSE, then ./fplife-data)",
    )  # fmt: skip
    parser.add_argument(
        "--memory-limit", metavar="SIZE", default=argparse.SUPPRESS,
        help="such as 2GB: work beyond it spills to disk (default: $FPLIFE_MEMORY_LIMIT, or half the memory)",
    )  # fmt: skip
    return parser


def _version_arguments(output: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(add_help=False)
    add = parser.add_argument
    add("study", metavar="STUDY", nargs="?", help="the study's name, or its file (default: the only study)")
    add("number", metavar="VERSION", nargs="?", type=int, help="default: the current one")
    add("--version", type=int, help=argparse.SUPPRESS)
    add("-o", "--output", metavar="PATH", type=lambda text: Path(text).expanduser(), help=output)
    return parser


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"fplife {version('fplife')}")
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    analysis, warehouse = _analysis_options(), _warehouse_option()
    parser = argparse.ArgumentParser(
        prog="fplife",
        description="Life tables of contraceptive use from survey calendars and clinic records.",
        epilog="New here? Try `fplife demo`. Exit status 2 means that the input or a setting was refused.",
        parents=[warehouse],
    )
    parser.add_argument(
        "--version", action=_Version, nargs=0, dest="release", help="show the release and exit"
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command")

    def command(name: str, module: str, does: str, *parents: argparse.ArgumentParser) -> Any:
        sub = commands.add_parser(name, help=does, description=does, parents=[*parents, warehouse])
        sub.set_defaults(module=module)
        return sub.add_argument

    command("demo", "publishing", "Make synthetic data, run them, and say where to look")
    add = command(
        "run", "publishing", "Validate, estimate and publish a version, as a Prefect flow", analysis
    )
    add(
        "--dask",
        metavar="local|ADDRESS",
        help="work on the shards on a local Dask cluster, or on a scheduler's",
    )
    add = command("rates", "analysing", "Print the same figures at once, and store nothing", analysis)
    add("--csv", action="store_true", help="print the whole table `rates` as CSV")
    add = command(
        "compare", "analysing", "Compare methods, trial arms or subgroups, and store nothing", analysis
    )
    add("--reference", metavar="NAME=VALUE", action="append", help="such as method=pill, or arm=control")
    add("--adjusted", action="store_true", help="add relative risks, adjusted for method and for each other")
    add("--csv", action="store_true", help="print `comparisons` as CSV, or with --adjusted `relative_risks`")
    add = command("init", "drafting", "Write a commented study file for a data file")
    add("file", metavar="FILE", help="a data file, or a folder of them")
    add("--output", metavar="PATH", type=Path, help="the study file to write (default: named after FILE)")
    add("--force", action="store_true", help="replace it if it exists")
    command("check", "analysing", "Validate and report data quality, and publish nothing", analysis)
    add = command(
        "overdue", "analysing", "List clients past their due date, with their identifiers", analysis
    )
    add("--max-days", type=_count, metavar="N", help="only those overdue by at most this many days")
    add("--csv", action="store_true", help="print CSV")
    add = command(
        "backfill", "monitoring", "Publish a version for each past period, as the data stood then", analysis
    )
    add("--from", dest="first", metavar="DATE", required=True, help="a date in the first period")
    add(
        "--to", dest="last", metavar="DATE", required=True, help="the last period ends on or before this date"
    )
    add("--every", choices=("month", "quarter", "year"), default="month", help="the period (default: month)")
    add(
        "--dask",
        metavar="local|ADDRESS",
        help="estimate the periods on a local Dask cluster, or on a scheduler's",
    )
    add = command("serve", "monitoring", "Run studies on a schedule, with Prefect's pages on this machine")
    add("studies", metavar="STUDY", nargs="+", help="a study file")
    add("--cron", metavar="EXPR", required=True, help='when to run, such as "0 6 * * *" for six each morning')
    add(
        "--timezone",
        metavar="ZONE",
        default="UTC",
        help="of the schedule, such as Africa/Nairobi (default: UTC)",
    )
    add("--port", type=_count, help="for Prefect's pages (default: 4200, or any free one)")
    add(
        "--keep",
        type=_count,
        default=3,
        metavar="N",
        help="versions whose person-level files are kept (default: 3)",
    )
    add = command("diff", "stored", "Show which inputs, settings and figures changed between two versions")
    add("study", metavar="STUDY", help="the study's name, or its file")
    add("before", metavar="A", type=int, nargs="?", help="a version (default: the one before B)")
    add("after", metavar="B", type=int, nargs="?", help="another (default: the current one)")
    add("--csv", action="store_true", help="print every changed figure as CSV")
    command(
        "report",
        "sharing",
        "Write a version's report again",
        _version_arguments("the HTML file (default: its place in the warehouse)"),
    )
    add = command(
        "export",
        "sharing",
        "Write a version's tables as Excel, CSV, Parquet or Stata files",
        _version_arguments(
            "the workbook, or the folder for the files (default: here, named after the study)"
        ),
    )
    add(
        "--format",
        dest="kind",
        choices=("xlsx", "excel", "csv", "parquet", "dta", "stata"),
        help="default: xlsx, or csv for a folder",
    )
    add = command("prune", "stored", "Remove old person-level files, and keep every aggregate")
    add("study", metavar="STUDY", nargs="?", help="only this study's")
    add(
        "--keep",
        type=_count,
        default=3,
        metavar="N",
        help="the newest periods to keep them for (default: 3)",
    )
    add = command(
        "withdraw", "stored", "Take a wrong version out of the current tables, and keep it in history"
    )
    add("study", metavar="STUDY", help="the study's name, or its file")
    add("number", metavar="VERSION", type=int, help="the version")
    add("--undo", action="store_true", help="bring it back")
    add = command("forget", "stored", "Erase clients from all that is stored")
    add("study", metavar="STUDY", help="the study's name, or its file")
    add("ids", metavar="ID", nargs="+", help="a client's identifier")
    add = command("versions", "stored", "List the published versions")
    add("study", metavar="STUDY", nargs="?", help="only this study's")
    add = command("sql", "stored", "Query the warehouse")
    add("query", metavar="QUERY", help='such as "select * from rates where month = 12"')
    add("--csv", action="store_true", help="print CSV")
    return parser
