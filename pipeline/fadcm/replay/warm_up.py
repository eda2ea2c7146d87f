"""Compile what a contest needs before it begins. As a program it takes the names of built-in policies."""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from fadcm._jit import versions_on_disk
from fadcm.model.behaviour import Behaviour
from fadcm.model.truth import truth_of
from fadcm.policies.interface import Experience
from fadcm.policies.spec import parse
from fadcm.replay.engine import Purpose, _serve, make_runs, play
from fadcm.replay.lineup import line_up


def families(policies: Sequence[str], with_log: bool) -> list[str]:
    """The built-in ones in the contest of these policies."""
    specs, _ = line_up(policies, tune=False, with_log=with_log)
    return [*dict.fromkeys(spec.family.replace("static", "logged") for spec in specs if spec.built_in)]


def is_due(names: Sequence[str]) -> bool:
    """Whether the disk can hold the compiled loops of these families, and holds fewer."""
    return (found := versions_on_disk(_serve)) is not None and found < len(names)


def _play(name: str, behaviour: Behaviour) -> None:
    item, one = np.zeros(1, np.uint32), np.ones(1)
    log = Experience(one, one, one, item.copy, item[None])
    (run,) = make_runs([truth_of(behaviour, one / 2, item, 1)], 0, Purpose.REPORT, teacher=lambda _: log)
    play(parse(name), run, horizon=1)


def steps(names: Sequence[str]) -> Iterator[Callable[[], object]]:
    """Each takes a few seconds at most."""
    for name in names:
        for exit_fatigue_rate in (0, 1):  # the paper's model, and any other
            yield partial(
                _play, name, Behaviour(g=1, q=1, discount=(1,), exit_fatigue_rate=exit_fatigue_rate)
            )


if __name__ == "__main__":
    gc.disable()
    for step in steps(sys.argv[1:]):
        step()
