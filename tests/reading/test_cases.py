"""Other people's small files, each with a trait of real exports and its right figures."""

import json
import re
from pathlib import Path

import pytest
import typer.main

import fadcm
from fadcm_flows import cli
from tests.support.running import estimated

SHARED = Path(__file__).resolve().parents[3] / "shared"
CASES = [
    json.loads(line) | {"set": listing.parent}
    for listing in (SHARED / name / "cases.jsonl" for name in ("inputs", "more-inputs", "ranker-inputs"))
    if listing.exists()
    for line in listing.read_text().splitlines()
]


def outcome(command, folder, paths, settings):
    """The warnings and the figures."""
    if command == "evaluate":
        summary = fadcm.evaluate(paths, out=folder, settle="1ms", **settings).summary
        figures = {name: summary["evaluation"][name]["value"] for name in ("logged", "ips", "snips")}
        return summary["warnings"], summary["log"] | figures
    found = estimated(folder, *paths, **settings)
    return found.warnings, found.counts.model_dump() | {
        "g": found.estimates.g.value,
        "q": found.estimates.q.value,
    }


@pytest.mark.skipif(not CASES, reason="the cases are not in ../shared")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_a_case_is_read_rightly_or_says_why_not(tmp_path, monkeypatch, few_draws, case):
    given = []
    command = case.get("command", "estimate")
    monkeypatch.chdir(case["set"] / case["folder"])
    monkeypatch.setattr(cli, "_execute", lambda _, paths, settings, *rest: given.extend([paths, settings]))
    typer.main.get_command(cli.app)([command, *case["args"]], standalone_mode=False)
    settings = given[1].anchored().model_dump(exclude={"out", "settle"})
    try:
        said, figures = outcome(command, tmp_path, given[0], settings)
    except fadcm.InputError as error:
        said, figures = [str(error)], {}
    is_right = {name: figures.get(name) for name in case["right"]} == pytest.approx(case["right"], abs=1e-6)
    assert is_right or re.search(case.get("or_says", "(?!)"), " ".join(said)), (said, figures)
