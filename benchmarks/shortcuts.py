"""What each of four speed-ups gains alone, on synthetic data: the same work in a copy of fadcm without it.

Usage: [sort] [taylor] [contests] [compiler]. One that gains under 10% is not worth its code.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.measure import measure, replay_cost, side_by_side
from fadcm._files import PACKAGE, SQL_FOLDER
from tests.support.running import command_line
from tests.support.worlds import taobao_like

SCRATCH = tempfile.TemporaryDirectory()
SORT = "@shared\ndef sort("
INSERTION = "@shared\ndef sort(keys):\n    _insert(keys)\ndef unused("
QUICKSORT = "import numba\n@numba.njit(_nrt=True)\ndef sort(keys):\n    keys[::-1].sort()\ndef unused("


def without(file, old, new):
    """The environment that runs a copy of the library with this one edit."""
    copy = Path(tempfile.mkdtemp(dir=SCRATCH.name)) / "fadcm"
    shutil.copytree(PACKAGE, copy)
    shutil.copytree(SQL_FOLDER, copy / "sql", dirs_exist_ok=True)
    text = (copy / file).read_text()
    assert text.count(old) == 1, f"{file} has changed"
    (copy / file).write_text(text.replace(old, new))
    return {"PYTHONPATH": str(copy.parent)}


def compare_versions(cost, others):
    side_by_side(lambda: {name: cost(env) for name, env in ({"as it is": {}} | others).items()})


def sort():
    others = {
        "insertion sort": without("model/sorting.py", SORT, INSERTION),
        "Numba's quicksort": without("model/sorting.py", SORT, QUICKSORT),
    }
    compare_versions(lambda env: replay_cost(["fa-dcm", "thompson"], "taobao_like()", env, runs=40), others)


def taylor():
    solving = without("policies/dcm_kl_ucb.py", "level * 1.001", "level")
    compare_versions(
        lambda env: replay_cost(["dcm-kl-ucb"], "taobao_like()", env, runs=40), {"always solving": solving}
    )


def contests():
    world = Path(SCRATCH.name) / "world.json"
    taobao_like().save(world)
    forgetful = without(
        "workflow/comparisons.py", "if entry := self.cache.find(folder):", "if entry := None:"
    )

    def replay(env):
        out = world.with_name("forgetful" if env else "as-it-is")
        return measure(command_line("replay", world, "--no-prefect", "--out", out), env)

    replay({})
    compare_versions(replay, {"no reuse": forgetful})


def compiler():
    def first_use(env):
        with tempfile.TemporaryDirectory() as folder:
            command = command_line("run", "--no-prefect", "--out", f"{folder}/out")
            return measure(command, env | {"NUMBA_CACHE_DIR": folder})

    alone = without("workflow/compiler.py", "if not Compiler._process and", "if False and")
    compare_versions(first_use, {"one process": alone})


for name in sys.argv[1:] or ["sort", "taylor", "contests", "compiler"]:
    print(name)
    {"sort": sort, "taylor": taylor, "contests": contests, "compiler": compiler}[name]()
