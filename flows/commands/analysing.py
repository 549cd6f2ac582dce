"""Commands that analyse at once and store nothing."""

import sys
from argparse import Namespace

from fplife.flows.cli import study_options
from fplife.flows.display import frame_text, rates_text, study_title
from fplife.flows.pipeline import prepare
from fplife.flows.progress import say, say_findings, step
from fplife.flows.result import Result
from fplife.warehouse.study_file import load_study


def rates(arguments: Namespace) -> None:
    with step("Reading the input"):
        steps = prepare(load_study(arguments.input, study_options(arguments)))
    result = Result(steps)
    with step("Estimating"):
        table = result.rates
    say_findings(steps.checks)
    if table.is_empty():
        say(frame_text(result.exclusions.select("kind", "rule", "count", "unit")))
    if arguments.csv:
        sys.stdout.write(table.write_csv())
    else:
        print(rates_text(study_title(result.name, result.as_of), table, steps.sizes))
