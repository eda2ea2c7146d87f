from pathlib import Path

import pytest

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """Other people's logs, which are not part of the project."""
    if not REAL_DATA.is_dir():
        pytest.skip("the real logs (KuaiRand, a Taobao sample) are not in ../shared/data")
    return REAL_DATA
