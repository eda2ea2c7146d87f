"""docs/thresholds.md is generated from the source. Run this module to write it again."""

import ast
import inspect
import re
from itertools import pairwise
from pathlib import Path

from fadcm._files import PACKAGE
from fadcm.decision import thresholds
from fadcm.stats.significance import Level

PAGE = Path(__file__).parents[2] / "docs" / "thresholds.md"
INTRODUCTION = """# Thresholds

These are the cut-offs behind fadcm's claims, warnings and choices of model. A claim needs an effect that is both
significant and large enough to matter. [Decisions](decisions.md) says how they combine into an action. This page is
generated from `pipeline/fadcm/decision/thresholds.py`.
"""
CONSTANTS = {name: value for name, value in vars(thresholds).items() if name.isupper()}


def page():
    source = inspect.getsource(thresholds)
    header = "\n## {}\n\n| name | value | meaning and reason |\n| --- | --- | --- |"
    numbered = enumerate(source.splitlines(), 1)
    lines = {number: header.format(line[2:]) for number, line in numbered if line.startswith("# ")}
    for statement, reason in pairwise(ast.parse(source).body):
        if isinstance(statement, ast.Assign):
            name = statement.targets[0].id
            value = CONSTANTS[name]
            shown = f"α = {value.alpha:g}, z = {value.z:.2f}" if isinstance(value, Level) else f"{value:g}"
            lines[statement.lineno] = f"| `{name}` | {shown} | {' '.join(reason.value.value.split())} |"
    return INTRODUCTION + "\n".join(line for _, line in sorted(lines.items())) + "\n"


def test_the_docs_show_every_threshold_with_its_reason():
    assert PAGE.read_text() == page(), "run python -m tests.decision.test_thresholds"
    assert re.findall(r"^\| `(\w+)`", page(), re.MULTILINE) == list(CONSTANTS)


def test_there_are_three_levels_and_every_threshold_is_used():
    others = "".join(path.read_text() for path in PACKAGE.rglob("*.py") if path.name != "thresholds.py")
    assert [name for name in CONSTANTS if not re.search(rf"\b{name}\b", others)] == []
    assert sum(isinstance(value, Level) for value in CONSTANTS.values()) == 3
    assert not re.search(r"\bLevel\([\d.]|\.sign\(\d", others)


if __name__ == "__main__":
    PAGE.write_text(page())
