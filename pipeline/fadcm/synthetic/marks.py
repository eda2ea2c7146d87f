"""The markers that identify a synthetic log, and the notice shown with its results."""

from __future__ import annotations

SIGNATURES = {"synthetic_t": "taobao", "synthetic_s": "sequential", "synthetic_f": "feed"}
"""Maps the `pid` value that `fadcm synth` writes in each row to the kind of log."""


def signature_of(kind: str) -> str:
    return next(text for text, named in SIGNATURES.items() if named == kind)


def synthetic_notice(kind: str) -> str:
    if kind == "feed":
        return (
            "This log is synthetic: its users' tastes, their fatigue and the ranker's errors are built in, "
            "so it says nothing about any real feed."
        )
    if kind == "taobao":
        return (
            "This log is synthetic. Its likeness to the paper's g and q is built in, "
            "so it confirms nothing about Taobao or any real users."
        )
    return "This log is synthetic: it was drawn from the model, with g, q and fatigue built in."
