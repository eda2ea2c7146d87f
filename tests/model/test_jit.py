"""Compiled code on disk must not outlive what it was compiled from."""

import os
import shutil
import subprocess
import sys

from fadcm import _jit
from fadcm._files import PACKAGE

FIELDS = "from typing import NamedTuple\nclass Page(NamedTuple):\n    {}: int\n    {}: int\n"
KERNEL = """
from fadcm._jit import entry_point
from fadcm.between import Page

@entry_point
def size_of(page):
    return page.size

print(size_of(Page(size=3, clicks=1)), len(size_of.stats.cache_hits))
"""


def test_a_kernel_follows_a_change_in_what_it_imports_at_second_hand(tmp_path):
    package = tmp_path / "fadcm"
    shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "between.py").write_text("from fadcm.fields import Page\n")
    (package / "kernel.py").write_text(KERNEL)

    def size_and_hits(*fields):
        (package / "fields.py").write_text(FIELDS.format(*fields))
        command = [sys.executable, "-B", "-c", "import fadcm.kernel"]
        return subprocess.check_output(
            command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, text=True
        ).split()

    assert size_and_hits("size", "clicks") == ["3", "0"]
    assert size_and_hits("size", "clicks") == ["3", "1"]
    assert size_and_hits("clicks", "size") == ["3", "0"]


def test_the_loops_that_call_policies_follow_every_policy():
    policies = set((PACKAGE / "policies").glob("[!_]*.py"))
    for loop in ("policies/_compiled.py", "replay/engine.py"):
        assert policies | {PACKAGE / "model" / "sorting.py"} <= set(_jit._sources(PACKAGE / loop))


TWO_SIGNATURES = """
import pathlib, sys, time
import numba.core.caching
from fadcm._jit import entry_point

@entry_point
def doubled(x):
    return 2 * x

def name_together(self, number, name=numba.core.caching.IndexDataCacheFile._data_name):
    "In Numba's own cache, both have now read the index, and neither has written it."
    pathlib.Path(f"ready-{sys.argv[1]}").touch()
    deadline = time.monotonic() + 30
    while len([*pathlib.Path().glob("ready-*")]) < 2 and time.monotonic() < deadline:
        time.sleep(0.01)
    return name(self, number)

numba.core.caching.IndexDataCacheFile._data_name = name_together
print(*(doubled(eval(x)) for x in sys.argv[1:]), len(doubled.stats.cache_hits))
"""


def test_processes_that_compile_at_once_or_meet_the_wrong_code_get_the_right_result(tmp_path):
    (tmp_path / "kernel.py").write_text(TWO_SIGNATURES)

    def start(*values):
        command = [sys.executable, "kernel.py", *values]
        return subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True)

    def said(process):
        return process.communicate()[0].split()

    assert [*map(said, [start("3"), start("1.25")])] == [["6", "0"], ["2.5", "0"]]
    assert said(start("3", "1.25")) == ["6", "2.5", "2"]
    one, other = tmp_path.rglob("*.nbc")
    code = one.read_bytes()
    one.write_bytes(other.read_bytes())
    other.write_bytes(code[:2000] + bytes(500) + code[2500:])
    assert said(start("3", "1.25")) == ["6", "2.5", "0"]


def test_without_a_writable_cache_there_is_one_warning_and_the_code_still_runs(tmp_path):
    """Each folder that Numba would try lies below a file, which stops even the superuser."""
    (tmp_path / "__pycache__").touch()
    (tmp_path / "kernel.py").write_text(
        "from fadcm._jit import entry_point\n"
        "@entry_point\ndef doubled(x): return 2 * x\n"
        "@entry_point\ndef halved(x): return x / 2\n"
        "print(halved(doubled(3)))"
    )
    blocked = {name: str(tmp_path / "__pycache__" / "home") for name in ("HOME", "XDG_CACHE_HOME")}
    for cache, warnings in (("", 1), (str(tmp_path / "cache"), 0)):
        environment = os.environ | blocked | {"NUMBA_CACHE_DIR": cache}
        done = subprocess.run(
            [sys.executable, "kernel.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert (done.stdout, done.stderr.count("Set NUMBA_CACHE_DIR")) == ("3.0\n", warnings)
