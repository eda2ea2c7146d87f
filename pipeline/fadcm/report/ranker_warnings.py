"""Warnings about the ranker's scores, values and pins, and about what the re-ranker leaves alone."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fadcm.decision.evidence import LogTraits
from fadcm.decision.overruling import is_counted_twice, value_flag
from fadcm.decision.thresholds import MIN_LIFT
from fadcm.estimation.inputs import Inputs
from fadcm.proposals.reranker import LearnedReranker
from fadcm.report.numbers import percent


def about_the_scores(inputs: Inputs) -> Iterator[str]:
    scoring = inputs.scoring
    sample = inputs.sample
    yield from scoring.warnings
    if not scoring.is_monotone:
        yield (
            "Some higher scores get far fewer clicks than lower ones, as when the scales of two models are mixed. "
            "If a column names each row's model, fadcm puts them on one scale: add "
            f"--column surface={inputs.traits.likely_model or 'NAME'}."
        )
    for slot in scoring.likely_pins:
        yield (
            f"Position {slot + 1} of your pages looks pinned: the scores do not put its item there. The replay keeps "
            f"it in place, so do the same with pinned={{{slot}: ...}} when you call the re-ranker. "
            "Mark such rows with --column pinned=NAME."
        )
    for surface in scoring.maps:
        yield (
            f"The surface {inputs.surface_names[surface]!r} has its own scale of scores. "
            "The re-ranker converts them, so always pass it the surface."
        )
    if inputs.traits.has_values and (
        missing := float((~np.isfinite(sample.value) & ~sample.is_pinned).mean())
    ):
        yield (
            f"{missing:.2%} of the impressions have an empty or negative value. Their pages are excluded from the "
            "re-ranker's lift, and so are such candidates. If empty means zero, say so with --derive and coalesce."
        )


def about_the_reranker(reranker: LearnedReranker, traits: LogTraits) -> Iterator[str]:
    replay = reranker.proposal.replay
    yield from reranker.warnings
    if replay and replay.forgone >= MIN_LIFT:
        yield (
            f"Correcting your scores in full would add {percent(replay.forgone)} more clicks. But if the score holds a "
            "bid or a boost, that would undo it and may cost revenue, so the corrections are scaled down. "
            f"Give the click score and the bid apart, with {value_flag(traits.likely_value)}. If only clicks count, "
            "say so with --derive value=1 --column value=value."
        )
    if is_counted_twice(reranker.value_elasticity):
        yield (
            "At a given score, items with a higher value get fewer clicks. If the score already includes the value, "
            "the re-ranker counts it twice: give a score that measures clicks alone."
        )
