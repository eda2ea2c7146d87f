import tarfile
from pathlib import Path

import pytest


@pytest.fixture
def released(tmp_path, monkeypatch):
    """A user's folder as release 1903478 left it: log.csv, settings.toml, shop.json and a workspace."""
    with tarfile.open(Path(__file__).with_name("1903478.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="tar")
    monkeypatch.chdir(tmp_path)
    return tmp_path
