"""Running whole processes in turn, for their median time and peak memory. It needs a Unix."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

Command = Sequence[object]


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:,.0f} MB"


def fplife(*arguments: object) -> Command:
    return [sys.executable, "-m", "fplife", *arguments]


def once(command: Command, status: int = 0, before: Callable[[], None] | None = None) -> Measured:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(
            [str(each) for each in command], stdout=output, stderr=errors, preexec_fn=before
        )
        _, ending, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - started
        process.returncode = os.waitstatus_to_exitcode(ending)
        for stream in (output, errors):
            stream.seek(0)
        if process.returncode != status:
            raise SystemExit(f"{command} ended with {process.returncode}:\n{errors.read()}")
        kilobytes = usage.ru_maxrss / (1024 if sys.platform == "darwin" else 1)
        return Measured(seconds, kilobytes * 1.024 / 1000, errors.read() if status else output.read())


def in_turn(commands: Mapping[str, Command | Callable[[], Command]], repeats: int) -> dict[str, Measured]:
    """Taking turns spreads whatever else the machine is doing over all of them."""
    rounds = [
        {name: once(each() if callable(each) else each) for name, each in commands.items()}
        for _ in range(repeats)
    ]
    return {
        name: Measured(
            statistics.median(each[name].seconds for each in rounds),
            max(each[name].megabytes for each in rounds),
            rounds[-1][name].output,
        )
        for name in commands
    }
