"""Other people's small files, each with a trait of real exports and its right figures."""

import json
import re
from pathlib import Path

import pytest
import typer.main

from fadcm import InputError
from fadcm_flows import cli
from tests.support.running import estimated

CASES = Path(__file__).resolve().parents[3] / "shared" / "inputs" / "cases.jsonl"
LINES = CASES.read_text().splitlines() if CASES.exists() else []


@pytest.mark.skipif(not LINES, reason="the cases are not in ../shared/inputs")
@pytest.mark.parametrize("case", [json.loads(line) for line in LINES], ids=lambda case: case["folder"])
def test_a_case_is_read_rightly_or_says_why_not(tmp_path, monkeypatch, case):
    given = []
    monkeypatch.chdir(CASES.parent / case["folder"])
    monkeypatch.setattr(cli, "_execute", lambda _, paths, settings, *rest: given.extend([paths, settings]))
    typer.main.get_command(cli.app)(["estimate", *case["args"]], standalone_mode=False)
    try:
        found = estimated(tmp_path, *given[0], **given[1].anchored().model_dump(exclude={"out", "settle"}))
    except InputError as error:
        said, figures = str(error), {}
    else:
        said = " ".join(found.warnings)
        figures = found.counts.model_dump() | {"g": found.estimates.g.value, "q": found.estimates.q.value}
    is_right = {name: figures.get(name) for name in case["right"]} == pytest.approx(case["right"], abs=1e-6)
    assert is_right or re.search(case.get("or_says", "(?!)"), said), (said, figures)
