"""R as an independent oracle. Import the fixture `r`; a test that needs what is missing skips."""

import shutil
import subprocess

import numpy as np
import pytest

_NO_PACKAGE = 77


@pytest.fixture
def r(tmp_path):
    """`r(package, code, name=frame)` runs `code` on the named frames, and returns the numbers in `answer`."""
    if shutil.which("Rscript") is None:
        pytest.skip("Rscript is not installed")

    def run(package, code, **frames):
        lines = [f"if (!require({package}, quietly = TRUE)) quit(status = {_NO_PACKAGE})"]
        for name, frame in frames.items():
            frame.write_csv(tmp_path / f"{name}.csv")
            lines.append(f'{name} <- read.csv("{name}.csv")')
        lines += [code, 'writeLines(sprintf("%.17g", answer), "answer.txt")']
        (tmp_path / "oracle.R").write_text("\n".join(lines))
        done = subprocess.run(
            ["Rscript", "oracle.R"], cwd=tmp_path, capture_output=True, text=True, timeout=120, check=False
        )
        if done.returncode == _NO_PACKAGE:
            pytest.skip(f"R's package {package} is not installed")
        assert done.returncode == 0, done.stderr
        return np.loadtxt(tmp_path / "answer.txt")

    return run
