from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import Phase, settings

from fplife.cli import main
from fplife.flows.runtime.orchestrator import local_server
from tests.watching import PASSWORD

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=30,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the reference data are not in ../shared/data")
    return SHARED_DATA


@pytest.fixture(scope="session")
def model_survey(shared_data):
    return shared_data / "dhs" / "ZZIR62DT.zip"


@pytest.fixture(scope="session")
def prefect_server(tmp_path_factory):
    """The API URL of a real server with a database of its own. Pass it on as PREFECT_API_URL.

    Its password is in the environment from now on, and `tests.watching` knows it.
    """
    with ExitStack() as running:
        running.enter_context(pytest.MonkeyPatch.context()).setenv("PREFECT_API_AUTH_STRING", PASSWORD)
        with pytest.MonkeyPatch.context() as environment:
            environment.setenv("PREFECT_HOME", str(tmp_path_factory.mktemp("prefect-server")))
            environment.setenv("PREFECT_SERVER_API_AUTH_STRING", PASSWORD)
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
