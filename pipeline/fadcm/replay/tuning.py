"""Hyperparameter search with the same budget of settings and runs for every policy, on separate seeds.

A lattice over the search ranges gets a few runs, and only its best settings get more. Then new settings are
tried around the best one. If that lies on the edge of a range, they extend well beyond the range.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Any, Protocol

import numpy as np
import polars as pl

from fadcm.errors import InputError
from fadcm.policies.spec import TUNED, Spec

_LEVELS = 11  # of the lattice; a prime, so each axis gets every level once
_STRIDES = (1, 4, 5, 2, 3, 7, 8, 9)
_ROUNDS = (
    (_LEVELS, 0, 2),
    (0, 4, 4),
    (3, 1, 4),
    (2, 1, 4),
    (0, 3, 10),
)  # for each round: new settings, best settings carried over, and total runs of each
CANDIDATES = sum(new for new, _, _ in _ROUNDS)
_Point = tuple[float, ...]  # 0 and 1 are the ends of each range, on a log scale


class Trials(Protocol):
    """Runs that are kept for tuning: in a simulator, or on some of a log's users."""

    def regrets(self, specs: Sequence[Spec], runs: slice, label: str) -> np.ndarray:
        """(specs, runs) each policy's regret in these runs."""

    def try_out(self, spec: Spec) -> None:
        """Run the policy briefly. Raises InputError if it refuses its parameters."""


@dataclass
class _Search:
    spec: Spec
    regrets: dict[_Point, list[float]] = field(default_factory=dict)  # by run

    @property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        return {
            name: self.spec.search[name] for name, value in self.spec.parameters.items() if value == TUNED
        }

    def parameters(self, point: _Point) -> dict[str, Any]:
        found = {}
        for level, (name, (low, high)) in zip(point, self._ranges.items(), strict=True):
            value = low * (high / low) ** level
            whole = isinstance(low, int) and isinstance(high, int)
            found[name] = max(1, round(value)) if whole else float(f"{value:.2g}")
        return found

    def at(self, point: _Point) -> Spec:
        return self.spec.with_parameters(self.parameters(point))

    def leaders(self) -> list[_Point]:
        """The settings tried so far: those with the most runs first, and among them the least mean regret."""
        return sorted(
            self.regrets, key=lambda point: (-len(self.regrets[point]), np.mean(self.regrets[point]))
        )

    def _lattice(self) -> Iterator[_Point]:
        axes = range(len(self._ranges))
        for number in range(_LEVELS):
            yield tuple(
                (number * _STRIDES[axis % len(_STRIDES)] + 3 * axis) % _LEVELS / (_LEVELS - 1)
                for axis in axes
            )

    def _around(self, leader: _Point) -> Iterator[_Point]:
        tried = np.array([*self.regrets])
        here = np.array(leader)
        outward = (here >= tried.max(0)).astype(int) - (here <= tried.min(0))
        if outward.any():
            yield from (tuple(here + reach * outward) for reach in (0.15, 0.45))
        step = 0.5 / (_LEVELS - 1) ** (1 / len(here))
        for shrunk in count():
            for move in (*np.eye(len(here)), *-np.eye(len(here))):
                yield tuple(here + move * step / 2**shrunk)

    def newcomers(self, wanted: int, trials: Trials) -> list[_Point]:
        """Up to `wanted` untried settings: from the lattice at first, and later around the best one."""
        points = self._around(self.leaders()[0]) if self.regrets else self._lattice()
        fresh = (point for point in points if point not in self.regrets)
        return list(islice(filter(lambda point: self._is_allowed(point, trials), islice(fresh, 50)), wanted))

    def _is_allowed(self, point: _Point, trials: Trials) -> bool:
        """Whether the policy accepts the setting. It may refuse one outside its search range."""
        if min(point) < 0 or max(point) > 1:
            try:
                trials.try_out(self.at(point))
            except InputError:
                return False
        return True


def tune(specs: Sequence[Spec], trials: Trials) -> tuple[list[Spec], pl.DataFrame]:
    """The specs with their best settings filled in, and a table of every setting's mean regret."""
    searches = {at: _Search(spec) for at, spec in enumerate(specs) if spec.is_tuned}
    for number, (new, leaders, most) in enumerate(_ROUNDS if searches else ()):
        settings = [
            (search, point)
            for search in searches.values()
            for point in [*search.leaders()[:leaders], *search.newcomers(new, trials)]
        ]
        label = f"Tuning, round {number + 1} of {len(_ROUNDS)}"
        had = [len(search.regrets.setdefault(point, [])) for search, point in settings]
        for done in sorted(set(had)):
            due = [setting for setting, runs_had in zip(settings, had, strict=True) if runs_had == done]
            played = trials.regrets([search.at(point) for search, point in due], slice(done, most), label)
            for (search, point), regrets in zip(due, played.tolist(), strict=True):
                search.regrets[point] += regrets
    rows = [
        (
            search.spec.typed,
            json.dumps(search.parameters(point)),
            np.mean(found),
            point == search.leaders()[0],
            len(found),
        )
        for search in searches.values()
        for point, found in search.regrets.items()
    ]
    schema = {
        "policy": pl.String,
        "parameters": pl.String,
        "regret": pl.Float64,
        "chosen": pl.Boolean,
        "runs": pl.Int64,
    }
    settled = [
        searches[at].at(searches[at].leaders()[0]) if at in searches else spec
        for at, spec in enumerate(specs)
    ]
    return settled, pl.DataFrame(rows, schema, orient="row")
