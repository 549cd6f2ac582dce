from contextlib import ExitStack

import pytest

from fplife.flows.orchestrator import local_server


@pytest.fixture(scope="session")
def prefect_server(tmp_path_factory):
    """The API URL of a real server with a database of its own. Pass it on as PREFECT_API_URL."""
    with ExitStack() as running:
        with pytest.MonkeyPatch.context() as environment:
            environment.setenv("PREFECT_HOME", str(tmp_path_factory.mktemp("prefect-server")))
            url = running.enter_context(local_server())
        yield url
