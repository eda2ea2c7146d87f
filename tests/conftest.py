import gc
import os
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from fadcm import _memory
from fadcm.report.canvas import render
from tests.support.planted import exponential, planted_log

REAL_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="session")
def real_data():
    """Other people's logs, which are not part of the project."""
    if not REAL_DATA.is_dir():
        pytest.skip("the real logs (KuaiRand, a Taobao sample) are not in ../shared/data")
    return REAL_DATA


def pytest_configure():
    """Page faults and garbage collection would take a good part of the tests' time, so freed memory is kept.

    So would waiting for the disk, which only a power cut could tell.
    """
    os.fsync = lambda descriptor: None
    _memory.reuse_freed()
    _memory._glibc = lambda: None
    gc.set_threshold(200_000)


@pytest.fixture(scope="module", autouse=True)
def _no_figures(request):
    """Drawing takes most of a small run's time, so only a module with the mark `figures` does it."""
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("figures"):
            patch.setattr("fadcm.report.pages.render", lambda chart, synthetic: "<svg/>")
        yield


@pytest.fixture
def figures(monkeypatch):
    """Draw them in one test."""
    monkeypatch.setattr("fadcm.report.pages.render", render)


@pytest.fixture
def few_draws(monkeypatch):
    """For tests of what surrounds a run. The lift's draws take half of the rest of its time."""
    monkeypatch.setattr("fadcm.proposals.recommended_list._DRAWS", 10)


@pytest.fixture(scope="session")
def small_log(tmp_path_factory):
    """About 20,000 rows with planted fatigue, in one CSV file."""
    path = tmp_path_factory.mktemp("small") / "log.csv"
    planted_log(4500, seed=1, discount=exponential(0.3)).write_csv(path)
    return path


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if path is None:
        pytest.skip("no Chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=QUIET)
