"""What may be said of a policy comparison in a simulator that was fitted to a log."""

from __future__ import annotations

from collections.abc import Mapping


def comparison_verdict(verdict: str, too_noisy: str | None) -> str:
    return f"There is no winner to name: {too_noisy}." if too_noisy else verdict


def winner(best: str | None, too_noisy: str | None, family_by_rank: Mapping[str, str]) -> str | None:
    """The `best` policy in the fitted simulator, if its family also has the least regret over posterior draws.

    `family_by_rank` gives each policy's family, ordered by regret over those draws. It is empty if there were none.
    """
    if best is None or too_noisy:
        return None
    families = list(family_by_rank.values())
    return best if not families or families[0] == family_by_rank[best] else None
