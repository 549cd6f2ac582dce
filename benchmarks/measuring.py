"""Running whole processes in turn, for their median time and peak memory. It needs a Unix."""

import statistics
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

Command = Sequence[object]
# A child's peak memory starts from its parent's, so a small process stands between.
_TIMER = """
import os, sys, time
started = time.perf_counter()
_, ending, usage = os.wait4(os.spawnvp(os.P_NOWAIT, sys.argv[1], sys.argv[1:]), 0)
print("\\n", os.waitstatus_to_exitcode(ending), time.perf_counter() - started, usage.ru_maxrss, file=sys.stderr)
"""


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
    line = [sys.executable, "-S", "-c", _TIMER, *map(str, command)]
    done = subprocess.run(line, capture_output=True, text=True, preexec_fn=before, check=False)
    errors, _, last = done.stderr.rstrip().rpartition("\n")
    ending, seconds, peak = map(float, last.split())
    if ending != status:
        raise SystemExit(f"{command} ended with {ending:.0f}:\n{errors}")
    return Measured(
        seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6, errors if status else done.stdout
    )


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
