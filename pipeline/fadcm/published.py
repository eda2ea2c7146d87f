"""Figures published in the paper (Cao, Sun, Shen and Ettl, AAAI 2020) and about the Taobao data set."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

G = 0.843
Q = 0.823
FATIGUE_RATE = 0.1
HORIZON = 10_000
EXPERIMENT_IV = {"fa-dcm": 1553.41, "explore-then-exploit": 1677.37}
TAOBAO_COUNTS = {"impressions": 26_557_961, "clicks": 1_366_056, "users": 1_141_729}


def is_full_taobao(counts: Mapping[str, Any]) -> bool:
    """Whether these counts are the full Taobao data set's.

    Checksums would not do: they differ between copies.
    """
    return all(counts[name] == count for name, count in TAOBAO_COUNTS.items())
