import os
import shutil
import subprocess
import sys

import polars as pl
import pytest

import fadcm
from fadcm.settings import Settings
from fadcm.workflow import comparisons
from fadcm.workflow.commands import from_worlds
from fadcm.workflow.driver import Driver
from tests.support.running import outcome
from tests.support.worlds import thirty_items

pytestmark = pytest.mark.usefixtures("few_draws")
SHORT = {"policies": ["fa-dcm:radius=tuned", "static"], "horizon": 200, "runs": 2, "draws": 2}


@pytest.fixture
def played(monkeypatch):
    """The names of the functions that have replayed anything."""
    calls = []
    for name in ("run_comparison", "win_shares"):

        def counted(*arguments, name=name, real=getattr(comparisons, name)):  # noqa: B008
            calls.append(name)
            return real(*arguments)

        monkeypatch.setattr(comparisons, name, counted)
    return calls


def test_a_run_replays_only_the_contests_whose_inputs_changed(tmp_path, small_log, played):
    def run(*logs, **settings):
        played.clear()
        return fadcm.run(logs, out=tmp_path / "out", **SHORT | settings)

    first = run(small_log)
    assert played == ["run_comparison", "run_comparison", "win_shares"]
    again = run(small_log, window="3650d")
    assert again.folder != first.folder
    assert played == []
    assert outcome(again.summary)[3] == outcome(first.summary)[3]
    assert all(again.table(name).equals(first.table(name)) for name in ("regret", "regret_curves", "tuning"))
    run(small_log, draws=3)  # the fitted world's warm starts come from the draws
    assert played == ["run_comparison", "win_shares"]
    pl.read_csv(small_log).slice(50).write_csv(tmp_path / "fewer.csv")
    run(tmp_path / "fewer.csv", draws=3)
    assert played == ["run_comparison", "run_comparison", "win_shares"]


def test_a_replay_is_reused_until_its_world_or_a_setting_changes(tmp_path, played):
    def is_replayed(world=None, **settings):
        played.clear()
        (world or thirty_items()).save(tmp_path / "world.json")
        standard = {"policies": ["fa-dcm"], "horizon": 200, "runs": 2}
        loaded = Settings.load(out=tmp_path / "out", **standard | settings)
        result = from_worlds([tmp_path / "world.json"], loaded, Driver())
        return bool(played), result.table("regret").rows()

    _, regret = is_replayed()
    assert is_replayed(threads=1) == (False, regret)
    cache = tmp_path / "out" / "store" / "cache"
    next(cache.rglob("regret.parquet")).write_bytes(b"cut short")
    assert is_replayed() == (True, regret)
    shutil.rmtree(cache)
    assert is_replayed() == (True, regret)
    changes = {
        "world": thirty_items(seed=1),
        "seed": 1,
        "horizon": 201,
        "runs": 3,
        "tune": True,
        "max_length": 5,
    }
    for name, value in (changes | {"policies": ["random"]}).items():
        is_replayed()
        replayed, other = is_replayed(**{name: value})
        assert replayed
        assert other != regret

    (tmp_path / "mine.py").write_text(
        "import fadcm\nclass Mine(fadcm.Policy):\n  def propose(self): return [0]\n  def learn(self, *_): pass"
    )
    assert all(is_replayed(policies=[f"{tmp_path / 'mine.py'}:Mine"])[0] for _ in range(2))


def test_another_process_compiles_the_contest_once(tmp_path):
    program = """
from fadcm import Item, World, compare
from fadcm.replay.engine import _serve
from fadcm.runner import Runner
from fadcm.settings import Settings
from fadcm.workflow.compiler import Compiler

for _ in range(2):
    compiler = Compiler(Settings(policies=["random"]), Runner(2))
    print(compiler.start())
    compiler.wait()
    compiler.close()
compare(World(g=1, q=1, discount=(1,), items=[Item(id="a", category="a", relevance=1)]), "random", runs=1)
print(len(_serve.stats.cache_hits), len(_serve.stats.cache_misses))
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["True", "False", "1", "0"], done.stderr
