"""Ways to watch commands that run for a while: their processes, sockets, and what they tell Prefect."""

import json
import os
import secrets
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress

import httpx
import psutil

from tests.builders import eventually

# Background jobs start with Ctrl-C ignored.
FPLIFE = (
    "-c",
    "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "from fplife.flows.cli import main; sys.exit(main())",
)
IDENTIFIER = "SYN-"
PASSWORD = f"tests:{secrets.token_hex()}"  # Of the `prefect_server` fixture.


def write_study(folder, visits, text="", name="district"):
    (folder / "exports").mkdir(parents=True, exist_ok=True)
    visits.write_csv(folder / "exports" / "first.csv")
    (folder / "study.toml").write_text(f'name = "{name}"\n[source]\npath = "exports/*.csv"\n{text}')
    return folder / "study.toml"


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def addresses(processes):
    found = set()
    for process in processes:
        with suppress(psutil.Error):
            found |= {each.laddr.ip for each in process.net_connections() if each.status == "LISTEN"}
    return found


class Running:
    def __init__(self, process, log):
        self.process, self._log = process, log
        self.family, self.addresses = {psutil.Process(process.pid)}, set()

    @property
    def output(self):
        return self._log.read_text()

    def look(self):
        with suppress(psutil.Error):
            self.family |= set(psutil.Process(self.process.pid).children(recursive=True))
        self.addresses |= addresses(filter(is_alive, self.family))

    def wait_for(self, text, times=1):
        def said_or_ended():
            self.look()
            return self.output.count(text) >= times or self.process.poll() is not None

        eventually(said_or_ended, 240)
        assert self.output.count(text) >= times, self.output

    def leaves_nothing(self):
        return eventually(lambda: not any(map(is_alive, self.family)), 60)


@contextmanager
def running(folder, *arguments, **settings):
    """Python in a process group of its own, as a terminal would start it."""
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("PREFECT", "FPLIFE"))}
    if "PREFECT_API_URL" in settings:
        inherited["PREFECT_API_AUTH_STRING"] = PASSWORD
    folder.mkdir(exist_ok=True)
    with (folder / "output.log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            cwd=folder,
            env=inherited | {"PREFECT_HOME": str(folder / "prefect")} | settings,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    watched = Running(process, folder / "output.log")
    try:
        yield watched
    finally:
        watched.look()
        for each in watched.family:
            with suppress(psutil.Error):
                each.kill()
        process.wait()


def ask(url, path, password=PASSWORD, **body):
    login = tuple(password.split(":", 1))
    for wait in (0, 1, 2, 4, 8, 16):  # While its database is busy it answers 503, and its own client retries.
        time.sleep(wait)
        answer = httpx.post(f"{url}/{path}", json=body, auth=login, timeout=60, trust_env=False)
        if answer.status_code != httpx.codes.SERVICE_UNAVAILABLE:
            break
    return answer.raise_for_status().json()


def events(url, name, study):
    wanted = {"event": {"name": [name]}, "resource": {"id": [f"fplife.study.{study}"]}}
    return [each["payload"] for each in ask(url, "events/filter", filter=wanted)["events"]]


def files_with_identifiers(folder):
    return [path for path in folder.rglob("*") if path.is_file() and IDENTIFIER.encode() in path.read_bytes()]


# It keeps every byte that the scheduler's process receives.
LISTENING_SCHEDULER = """
import asyncio, sys
from distributed import Scheduler
from distributed.comm import tcp

decode = tcp.from_frames

async def noting(frames, *arguments, **options):
    with open("received", "ab") as file:
        file.writelines(bytes(frame) for frame in frames)
    return await decode(frames, *arguments, **options)

async def main():
    async with Scheduler(
        host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0", scheduler_file="address.json"
    ) as scheduler:
        await scheduler.finished()

tcp.from_frames = noting
asyncio.run(main())
"""


@contextmanager
def dask_cluster(folder, prelude=""):
    """The address of a scheduler with two workers, each a process that first runs `prelude`."""
    with ExitStack() as cluster:
        scheduler = cluster.enter_context(running(folder / "scheduler", "-c", LISTENING_SCHEDULER))
        found = folder / "scheduler" / "address.json"
        assert eventually(lambda: found.exists() and found.read_text().strip().endswith("}")), (
            scheduler.output
        )
        address = json.loads(found.read_text())["address"]
        worker = f"{prelude}\nfrom distributed.cli.dask_worker import main; main()"
        line = f"{address} --host 127.0.0.1 --nthreads 1 --no-nanny --no-dashboard --dashboard-address 127.0.0.1:0"
        for name in ("one", "two"):
            cluster.enter_context(running(folder / name, "-c", worker, *line.split()))
        scheduler.wait_for("Register worker", 2)
        yield address
