"""Compile the replay loops before a policy comparison. As a program, it takes built-in policy names."""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from fadcm._jit import versions_on_disk
from fadcm.model.arrays import arrays_of
from fadcm.model.behaviour import Behaviour
from fadcm.model.request import catalogue_request
from fadcm.policies.spec import minimal_experience, parse
from fadcm.replay.engine import Purpose, _serve, make_runs, play
from fadcm.replay.lineup import line_up

_SAME_LOOP = {"static": "logged"}  # their states have the same type, so they share a compiled loop


def families(policies: Sequence[str], with_log: bool) -> list[str]:
    """The built-in policy families that a comparison of these policies needs compiled."""
    specs, _ = line_up(policies, tune=False, with_log=with_log)
    return [*dict.fromkeys(_SAME_LOOP.get(spec.family, spec.family) for spec in specs if spec.built_in)]


def needs_compiling(names: Sequence[str]) -> bool:
    """Whether Numba's disk cache is usable, and holds fewer replay loops than there are families."""
    return (found := versions_on_disk(_serve)) is not None and found < len(names)


def _play(name: str, behaviour: Behaviour) -> None:
    world = arrays_of(behaviour, catalogue_request(np.array([0.5]), np.zeros(1)), 1)
    (run,) = make_runs([world], 0, Purpose.REPORT, make_experience=lambda _: minimal_experience())
    play(parse(name), run, horizon=1)


def steps(names: Sequence[str]) -> Iterator[Callable[[], object]]:
    """The compilation, split into steps of at most a few seconds each."""
    for name in names:
        for exit_fatigue_rate in (0, 1):  # the paper's model, and any other
            yield partial(
                _play, name, Behaviour(g=1, q=1, discount=(1,), exit_fatigue_rate=exit_fatigue_rate)
            )


if __name__ == "__main__":
    gc.disable()
    for step in steps(sys.argv[1:]):
        step()
