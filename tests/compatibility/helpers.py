"""What the programs and workspaces of all releases are tested with."""

import json
import shlex

import polars as pl
from typer.testing import CliRunner

import fadcm
from fadcm.settings import Settings
from fadcm_flows.cli import app

ESTIMATE = {"value", "low", "high"}


def command(line):
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)


def printed(line):
    done = command(f"{line} --json --no-prefect")
    assert done.exit_code == 0, done.output
    summary = json.loads(done.stdout)
    assert summary["format"] == 1
    return summary


def has(mapping, keys):
    return set(keys.split()) <= set(mapping)


def first_runs(folder, count):
    return [fadcm.Result(run) for run in sorted((folder / "workspace" / "runs").iterdir())[:count]]


def contents(results):
    return {path: path.read_bytes() for run in results for path in run.folder.rglob("*") if path.is_file()}


def assert_opens_whole(result):
    stored = json.loads((result.folder / "summary.json").read_text())
    for part in (*stored["worlds"].values(), *filter(None, [stored.get("reranker")])):
        part["file"] = str(result.folder / part["file"])
    assert result.summary == stored | {"report": str(result.report)}
    assert result.warnings == stored["warnings"]
    assert all(isinstance(result.table(name), pl.DataFrame) for name in result.tables)
    assert Settings.load(result.folder / "settings.json").horizon == 200


def assert_worlds_replay_as_they_did(result, scratch):
    for name, world in result.worlds.items():
        stored = result.summary["worlds"][name]
        world.save(path=scratch)
        assert scratch.read_bytes() == (result.folder / stored["file"]).read_bytes()
        assert fadcm.World.load(path=scratch) == world
        again = fadcm.compare(world, ["random", "fa-dcm:radius=0.25"], horizon=200, runs=3)
        assert abs(again.optimal_reward - stored["optimal_reward"]) <= 1e-12
        assert abs(again.blind_loss - stored["blind_loss"]) <= 1e-12
        for policy, mean in again.regret.select("policy", "mean").rows():
            assert abs(mean - stored["regret"][policy]["mean"]) <= 1e-9
