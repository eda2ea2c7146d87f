"""The store keeps no more than it needs, and is read again only for a change that can alter its rows."""

import os
import re
import shutil
import subprocess
import sys

import grimp
import pytest

import fadcm
from fadcm import InputError, _files
from fadcm.workflow import stages
from tests.support.planted import daily_log

INGEST = """
import importlib.metadata, os, pathlib
version = importlib.metadata.version
importlib.metadata.version = lambda name: version(name) + os.environ.get(f"NEWER_{name}", "")
from fadcm.runner import Runner
from fadcm.settings import Settings
from fadcm.store.ingest import ingest
print(ingest(["log.csv"], Settings(out=pathlib.Path.cwd()), Runner(1)).files[0].parsed)
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the library and its SQL."""
    copy = tmp_path / "library" / "fadcm"
    shutil.copytree(_files.PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copytree(_files.SQL_FOLDER, copy / "sql", dirs_exist_ok=True)
    return copy


def edit(path):
    path.write_text(path.read_text() + "\n")


def test_other_code_may_change_without_a_file_being_read_again(tmp_path, package):
    def is_parsed(**newer):
        env = os.environ | {"PYTHONPATH": str(package.parent)} | newer
        return subprocess.check_output([sys.executable, "-c", INGEST], cwd=tmp_path, env=env) == b"True\n"

    daily_log(0, 0.09, 20).write_csv(tmp_path / "log.csv")
    assert is_parsed()
    for name in ("report/templates/report.html", "_version.py", "model/world.py", "sql/sessions.sql"):
        edit(package / name)
    assert not is_parsed(NEWER_scipy="1", NEWER_matplotlib="1")
    edit(package / "reading" / "times.py")
    assert is_parsed()


@pytest.mark.parametrize("module", ["store.source", "sessions.passes"])
def test_a_key_follows_all_that_its_module_uses(package, monkeypatch, module):
    """The imports are found a second way, by import-linter's graph."""

    def key():
        return _files.dependency_digest.__wrapped__(module)

    graph = grimp.build_graph("fadcm", include_external_packages=True, cache_dir=None)
    used = graph.find_upstream_modules(f"fadcm.{module}") | {f"fadcm.{module}"}
    own = [package.parent.joinpath(*name.split(".")).with_suffix(".py") for name in used if "fadcm." in name]
    libraries = {name for name in used if "." not in name} - sys.stdlib_module_names
    assert {"duckdb", "polars", "pyarrow", "numpy"} <= libraries
    calls = re.findall(
        r"query\(([^)]*)", "".join(path.read_text() for path in own if path.name != "_duck.py")
    )
    names = [re.findall(r"""["'](\w+)["']""", call) for call in calls]
    assert all(names), "a query whose name is computed would be missed"
    queries = [package / "sql" / f"{name}.sql" for of_call in names for name in of_call]
    assert package / "sql" / "text_keys.sql" in queries
    monkeypatch.setattr(_files, "PACKAGE", package)
    monkeypatch.setattr(_files, "SQL_FOLDER", package / "sql")
    keys = [key()]
    for path in {*own, *queries}:
        edit(path)
        keys.append(key())
    for library in libraries:
        monkeypatch.setattr(_files, "version", lambda name, newer=library: str(name == newer))
        keys.append(key())
    assert len(set(keys)) == len(keys)


@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize("fault", ["a bad file", "a failing stage"])
def test_failing_runs_keep_only_their_own_rows_and_the_last_good_ones(tmp_path, monkeypatch, fault):
    def folders():
        store = tmp_path / "out" / "store"
        return {path.parent for path in [*store.glob("*/rows-*"), *store.glob("cache/*/*/seal.json")]}

    def fail(*_):
        raise InputError("a stage has failed")

    logs = [tmp_path / "a.csv"]
    daily_log(0, 0.09, 50).write_csv(logs[0])
    fadcm.estimate(logs, out=tmp_path / "out")
    good = folders()
    counts = []
    with monkeypatch.context() as patched:
        if fault == "a bad file":
            logs.append(tmp_path / "b.csv.gz")
            logs[1].write_bytes(b"\x1f\x8b\x08\x00")
        patched.setattr(stages, "analyse", fail)
        for day in range(1, 5):
            daily_log(day, 0.09, 50).write_csv(logs[0])
            with pytest.raises(InputError):
                fadcm.estimate(logs, out=tmp_path / "out", threads=1)
            assert good < folders()
            counts.append(len(folders()))
    assert max(counts) <= 2 * len(good)
    assert fadcm.estimate(logs[0], out=tmp_path / "out").table("files")["parsed"].to_list() == [False]
    assert not good & folders()
