from contextlib import ExitStack

import pytest

from fplife.flows.cli import main
from fplife.flows.orchestrator import local_server


@pytest.fixture(scope="session")
def prefect_server(tmp_path_factory):
    """The API URL of a real server with a database of its own. Pass it on as PREFECT_API_URL."""
    with ExitStack() as running:
        with pytest.MonkeyPatch.context() as environment:
            environment.setenv("PREFECT_HOME", str(tmp_path_factory.mktemp("prefect-server")))
            url = running.enter_context(local_server())
        yield url


@pytest.fixture
def run_command(prefect_server, monkeypatch, capsys, tmp_path):
    """Run fplife in this process, which saves importing Prefect again. Gives its status, output and errors."""
    monkeypatch.setenv("PREFECT_API_URL", prefect_server)
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "prefect-client"))
    monkeypatch.setenv("FPLIFE_WAREHOUSE", str(tmp_path / "fplife-data"))

    def run(*arguments):
        return main([str(each) for each in arguments]), *capsys.readouterr()

    return run
