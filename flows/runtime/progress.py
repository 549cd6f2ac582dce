"""What goes to standard error: progress on long steps, and warnings."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from fplife.schemas.checks import Check
from fplife.schemas.names import printable

_FIRST_NOTICE_SECONDS, _LATER_NOTICE_SECONDS = 1.5, 10


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def step(doing: str) -> Iterator[None]:
    """A quick step stays silent."""
    finished, started = threading.Event(), time.monotonic()

    def announce() -> None:
        if not finished.wait(_FIRST_NOTICE_SECONDS):
            say(f"{doing} ...")
        while not finished.wait(_LATER_NOTICE_SECONDS):
            say(f"{doing} ... {time.monotonic() - started:.0f} s")

    threading.Thread(target=announce, daemon=True).start()
    try:
        yield
    finally:
        finished.set()


def say_findings(checks: Iterable[Check]) -> None:
    """Doubts come first, and the questions that could not be asked last, in one line."""
    found = sorted(checks, key=lambda check: not check.doubt)
    for check in (each for each in found if each.asked):
        if check.severity == "info":
            say(f"Note: {check.detail}")
        elif not check.passed:
            label = "DOUBT" if check.doubt else check.severity.capitalize()
            say(f"{label}: {check.detail}" + (f"\n{check.hint}" if check.hint else ""))
    if unasked := [check.question for check in found if not check.asked and check.question]:
        say(f"Note: these could not be checked: {', '.join(unasked)}. `fplife check` says why.")
