"""Commands that look at what is stored."""

import sys
from argparse import Namespace

import polars as pl

from fplife.flows.display import frame_text
from fplife.warehouse.store import Warehouse


def versions(arguments: Namespace) -> None:
    warehouse = Warehouse(arguments.warehouse)
    if arguments.study is not None:
        warehouse.resolve(arguments.study)
    listed = warehouse.versions(arguments.study)
    if listed.is_empty():
        print(f"Nothing has been published in {arguments.warehouse}. Start with `fplife run INPUT`.")
        return
    shown = listed.select(
        "study",
        "version",
        "as_of",
        pl.col("created_at").dt.strftime("%Y-%m-%d %H:%M UTC"),
        pl.col("fingerprint").str.head(12),
        current=pl.when("current").then(pl.lit("yes")),
    )
    print(frame_text(shown))


def sql(arguments: Namespace) -> None:
    answer = Warehouse(arguments.warehouse).sql(arguments.query)
    if not arguments.csv:
        print(frame_text(answer))
        return
    # CSV has no lists, structures, durations or bytes.
    awkward = [
        name for name, kind in answer.schema.items() if kind.is_nested() or kind in (pl.Duration, pl.Binary)
    ]
    flat = [
        pl.Series(name, [v if v is None else str(v) for v in answer[name].to_list()], pl.String)
        for name in awkward
    ]
    sys.stdout.write(answer.with_columns(flat).write_csv())
