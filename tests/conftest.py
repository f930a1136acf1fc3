import sys
from pathlib import Path

import pytest
from skies import sky, write_analysis
from threadpoolctl import threadpool_limits

ROOT = Path(__file__).parent.parent


@pytest.fixture(autouse=True, scope="session")
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def shared():
    """Reference data that is kept beside the checkout, not in it."""
    folder = ROOT.parent / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("the reference data folder, ../shared, is absent")
    return folder


@pytest.fixture(scope="session")
def command():
    return [sys.executable, "-m", "micmac"]


@pytest.fixture
def analysis(tmp_path):
    """A clean nside-8 analysis.yaml."""
    return write_analysis(tmp_path / "in", sky(8), sampler={"draws": 25, "warmup": 3})
