import io
import re
import subprocess
import sys
import time

import pytest

from fplife.flows.runtime import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.02)
    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.01)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")


def test_long_work_shows_its_words_as_typed_and_the_time_left(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with progress.shown(), progress.step("Reading"):
        for _ in progress.tracked(range(1000), "[/red] :smile: \x1b[2J"):
            time.sleep(0.02)
            if re.search(r"of 1,000, time left \S*\d\d:\d\d", screen.getvalue()):
                break
        else:
            pytest.fail("No time left was shown.")
    drawn = screen.getvalue()
    assert r"[/red] :smile: \x1b[2J" in drawn
    assert drawn.rindex("\x1b[?25h") > drawn.rindex("\x1b[?25l"), "the cursor is shown again"


def test_quick_work_is_silent(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 60)
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with progress.shown():
        assert [time.sleep(0.02) or each for each in progress.tracked(iter("ab"), "Reading")] == ["a", "b"]
    assert not screen.getvalue()


def test_nothing_is_drawn_in_a_pipe_or_outside_the_command_line(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr(sys, "stderr", pipe := io.StringIO())
    with progress.shown(), progress.step("Reading"):
        time.sleep(0.1)
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    for _ in progress.tracked(range(2), "Reading"):
        time.sleep(0.05)
    assert pipe.getvalue() == screen.getvalue() == ""


def test_it_is_cheap_to_import():
    code = f"import sys, {progress.__name__}; assert not {{'rich', 'prefect', 'polars'}} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
