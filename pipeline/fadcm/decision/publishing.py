"""Whether a new re-ranker replaces the published one. When in doubt, the published one stays.

A broken log breaks both the file that is learned from it and the reward model that measures that file. So the new
file is also replayed on the requests of the published one's run, under that run's reward model.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from fadcm.decision import thresholds
from fadcm.decision.decide import Decision


class FileComparison(NamedTuple):
    """The lift of the new file over one that was published, by each one's reward model."""

    name: str  # of the older file, for a message
    by_new_model: float
    by_old_model: float = 0.0  # 0 if its run left no reward model, as for the next
    with_old_items: float = 0.0  # the same, with the older file's item effects in the new one
    new_share: float = 0.0  # of the log's days, since the older file was learned
    old_item_lift: float = 0.0  # the part of its lift that came from its item effects
    old_clicks: int = 1  # in its log


class Published(NamedTuple):
    """What is known of the published file, relative to the new one."""

    is_the_same: bool
    other_grouping: str | None  # the column that it was learned on, if that is not the new one's
    is_real_beside_synthetic: bool
    was_chosen_on_this_data: bool  # by hand, and no impression is newer
    comparisons: Callable[[], Iterable[FileComparison]]  # they take time, so they are made only if needed


def _loss(found: FileComparison) -> str | None:
    """A model favours the file from its own data, the more so the fewer days the two logs share."""
    if found.by_new_model < -thresholds.PUBLISHING_MARGIN:
        return f"by this run's own click model it earns {-found.by_new_model:.1%} less than {found.name}"
    optimism = min(thresholds.OPTIMISM_IN_CLICKS / found.old_clicks, thresholds.MAX_OPTIMISM)
    margin = thresholds.PUBLISHING_MARGIN + found.new_share * optimism
    of_items = thresholds.ITEM_OPTIMISM * found.new_share * max(found.old_item_lift, 0)
    if found.with_old_items < -margin or found.by_old_model < -margin - of_items:
        loss = -min(found.with_old_items, found.by_old_model)
        return f"it earns {loss:.1%} less than {found.name}, on that one's requests and by its click model"
    return None


def why_not_published(decision: Decision, published: Published | None) -> str | None:
    """None if the run's re-ranker is to be published."""
    verdict = decision.verdicts.get("reranker")
    if published and published.is_the_same:
        return None
    if verdict is None:
        return "the log has too few clicks for a re-ranker"
    if verdict.is_withheld:
        assert verdict.blocker
        return f"its lift is withheld, because {verdict.blocker.reason}"
    if decision.of_experiment and decision.of_experiment.action == "keep":
        return "the re-ranker lost its A/B test"
    if published is None:
        is_advised = (decision.of_experiment or verdict).action in ("test", "serve")
        return None if is_advised else "the log shows no lift that is worth a test"
    if published.is_real_beside_synthetic:
        return "it was learned on synthetic data"
    if published.other_grouping:
        return f"the published one takes {published.other_grouping} as the category, and so must your service"
    if published.was_chosen_on_this_data:
        return "another was published by hand, and the log has no newer impression"
    return next(filter(None, map(_loss, published.comparisons())), None)
