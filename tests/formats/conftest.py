from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[3] / "shared"


@pytest.fixture
def samples():
    """The folder of files from other projects, which are not ours to distribute."""
    if not (SHARED / "data").is_dir():
        pytest.skip("the sample files in ../shared/data are absent")
    return SHARED / "data"


@pytest.fixture(params=[">", "<"], ids=["big", "little"])
def order(request):
    return request.param
