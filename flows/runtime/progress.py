"""What goes to standard error: progress on long work, and warnings. rich is imported only to draw."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

from fplife.schemas.checks import Check
from fplife.schemas.names import printable

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

T = TypeVar("T")
_QUIET_SECONDS, _REDRAW_SECONDS = 1.5, 0.2


@dataclass(eq=False)
class _Work:
    description: str
    total: int | None
    done: int = 0
    started: float = field(default_factory=time.monotonic)
    task: "TaskID | None" = None


_in_hand: list[_Work] = []
_drawing = threading.RLock()
_bars: "Progress | None" = None


def _new_bars() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=20),
        TextColumn("{task.fields[state]}", markup=False),
        TimeRemainingColumn(compact=True),
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        speed_estimate_period=24 * 3600,  # One item may take minutes.
        redirect_stdout=False,
        redirect_stderr=False,
    )


def _draw() -> None:
    global _bars
    with _drawing:
        for work in _in_hand:
            if (seconds := time.monotonic() - work.started) < _QUIET_SECONDS:
                continue
            _bars = _bars or _new_bars()
            if work.task is None:
                work.task = _bars.add_task(printable(work.description), total=work.total, state="")
            state = f"{work.done:,} of {work.total:,}, time left" if work.total else f"{seconds:.0f} s"
            _bars.update(work.task, completed=work.done, state=state)
        if _bars:
            _bars.start()
            _bars.refresh()


def _erase() -> None:
    """The next drawing starts afresh, below whatever is printed meanwhile."""
    global _bars
    with _drawing:
        if _bars:
            _bars.stop()
        _bars = None
        for work in _in_hand:
            work.task = None


@contextmanager
def shown() -> Iterator[None]:
    """Progress is drawn only within this block, which the command line opens, and only on a terminal."""
    finished = threading.Event()

    def keep_drawing() -> None:
        while not finished.wait(_REDRAW_SECONDS):
            _draw()

    painter = threading.Thread(target=keep_drawing, daemon=True)
    if sys.stderr.isatty():
        painter.start()
    try:
        yield
    finally:
        finished.set()
        if painter.is_alive():
            painter.join()
        _erase()


@contextmanager
def _working(description: str, total: int | None) -> Iterator[_Work]:
    work = _Work(description, total)
    with _drawing:
        _in_hand.append(work)
    try:
        yield work
    finally:
        with _drawing:
            _in_hand.remove(work)
            if _bars and work.task is not None:
                _bars.remove_task(work.task)
                if not _bars.tasks:
                    _erase()


@contextmanager
def step(doing: str) -> Iterator[None]:
    """Work of unknown length. A quick step stays silent."""
    with _working(doing, None):
        yield


def tracked(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """The items, with a bar and the time left. One counts as done when the next is asked for."""
    with _working(description, len(items) if total is None and isinstance(items, Sized) else total) as work:
        for item in items:
            yield item
            del item  # It may be large, and the next is about to be made.
            work.done += 1


def say(message: str) -> None:
    with _drawing:
        _erase()
        print(printable(message), file=sys.stderr, flush=True)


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
