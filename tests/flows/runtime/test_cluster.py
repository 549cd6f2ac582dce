import os
import re
import signal
import sys
from pathlib import Path

import pytest
from distributed import Client
from prefect import flow

from fplife.flows.runtime.cluster import on_dask


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.slow
def test_local_workers_ignore_ctrl_c_also_once_they_have_polars():
    with (
        on_dask(flow(lambda: None, name="empty"), "local") as (spread, _),
        Client(spread.task_runner.address, set_as_default=False) as client,
    ):
        client.run(exec, "import polars", {})
        states = [Path(f"/proc/{pid}/status").read_text() for pid in client.run(os.getpid).values()]
    ignored = [int(re.search(r"SigIgn:\s+(\w+)", state)[1], 16) for state in states]
    assert {mask >> (signal.SIGINT - 1) & 1 for mask in ignored} == {1}
