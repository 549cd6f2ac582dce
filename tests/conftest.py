from pathlib import Path

import pytest
from hypothesis import Phase, settings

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
