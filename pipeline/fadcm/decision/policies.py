"""What may be said of a policy comparison in a simulator that was fitted to a log."""

from __future__ import annotations

from collections.abc import Mapping

from fadcm.decision import thresholds
from fadcm.stats.estimate import Estimate


def comparison_verdict(verdict: str, too_noisy: str | None) -> str:
    return f"There is no winner to name: {too_noisy}." if too_noisy else verdict


def winner(
    best: str | None, too_noisy: str | None, family_by_rank: Mapping[str, str], is_contradicted: bool = False
) -> str | None:
    """The `best` policy in the fitted simulator, if its family also has the least regret over posterior draws.

    `family_by_rank` gives each policy's family, ordered by regret over those draws. It is empty if there were none.
    There is no winner if it `is_contradicted` by replay on the log.
    """
    if best is None or too_noisy or is_contradicted:
        return None
    families = list(family_by_rank.values())
    return best if not families or families[0] == family_by_rank[best] else None


def why_too_thin(pages: int, users: int, clicks: int) -> str | None:
    """Why these shuffled pages of several items do not support a replay, and what would."""
    if (
        pages >= thresholds.MIN_SHUFFLED_PAGES
        and users >= thresholds.MIN_SHUFFLED_USERS
        and clicks >= thresholds.MIN_SHUFFLED_CLICKS
    ):
        return None
    return (
        f"the log has too few shuffled pages: {pages:,} of several items, from {users:,} users, with {clicks:,} "
        f"clicks. A replay needs at least {thresholds.MIN_SHUFFLED_PAGES:,} such pages, "
        f"{thresholds.MIN_SHUFFLED_USERS:,} users and {thresholds.MIN_SHUFFLED_CLICKS:,} clicks, "
        "and usually thousands of pages to tell good policies apart"
    )


def why_not_shuffled(position_by_item: Estimate) -> str | None:
    """`position_by_item` is the share of the variance of position that the item explains, beyond sampling noise."""
    share = position_by_item.value or 0.0
    if share <= thresholds.MAX_POSITION_BY_ITEM or position_by_item.sign(thresholds.VERY_STRICT.z) <= 0:
        return None
    return (
        f"the pages that are marked as shuffled are not in random order: the item explains {min(share, 1):.0%} of the "
        "variance of its position. Show some pages in a uniformly random order, and mark only those with "
        "--column randomized=NAME"
    )


def beaten_by(policy: str, families: Mapping[str, str], leads: Mapping[str, Estimate]) -> str | None:
    """The best policy of another family that earns significantly more on the log, if there is one.

    `families` gives each policy's family, best first, and `leads` each one's clicks minus those of `policy`.
    """
    rivals = (other for other, family in families.items() if family != families[policy])
    return next((other for other in rivals if (leads[other].low or 0) > 0), None)


def runner_up(families: Mapping[str, str], leads: Mapping[str, Estimate]) -> tuple[str | None, bool]:
    """The closest rival of the best policy on the log, and whether all rivals earn significantly less.

    The arguments are those of `beaten_by`, for the best policy. A single family's settings compete with each other.
    """
    best, *others = families
    rivals = [other for other in others if families[other] != families[best]] or others
    tied = [other for other in rivals if not (leads[other].high or 0) < 0]
    return next(iter(tied or rivals), None), bool(rivals) and not tied
