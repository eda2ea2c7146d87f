"""How a synthetic log is recognised, and what its readers are told."""

from __future__ import annotations

SIGNATURES = {"synthetic_t": "taobao", "synthetic_s": "sequential"}
"""The `pid` that `fadcm synth` gives its rows, and the kind of log."""


def synthetic_notice(kind: str) -> str:
    if kind == "taobao":
        return (
            "This log is synthetic. Its likeness to the paper's g and q is built in, "
            "so it confirms nothing about Taobao or any real users."
        )
    return "This log is synthetic: it was drawn from the model, with g, q and fatigue built in."
