"""Whether what was learned about items still held on the next day."""

from __future__ import annotations

from fadcm.decision import thresholds
from fadcm.decision.evidence import Backtest, RecentWindow
from fadcm.decision.thresholds import STRICT
from fadcm.stats.estimate import Estimate


def has_power(observed_share: Estimate) -> bool:
    return STRICT.z * observed_share.standard_error <= thresholds.BACKTEST_DETECTABLE


def passed(backtest: Backtest | None) -> bool | None:
    """None if there was no backtest, or it lacked the power to fail."""
    if backtest is None:
        return None
    share = backtest.observed_share
    least = 1 - max(thresholds.BACKTEST_TOLERANCE, STRICT.z * share.standard_error)
    if backtest.gone > thresholds.STALE_SHARE or (share.value is not None and share.value < least):
        return False
    return True if has_power(share) else None


def shortfall(backtest: Backtest | None, recent: RecentWindow) -> Estimate | None:
    """The observed share, if it is significantly below 1, or below 1 in a drifting log. A lift must allow for it."""
    share = backtest.observed_share if backtest else Estimate()
    if not share.value or share.low is None:
        return None
    drifts = bool(recent.half_life) or (recent.turnover or 0) >= thresholds.SLOW_TURNOVER
    return share if share.value < (1 if drifts else 1 - STRICT.z * share.standard_error) else None


def turns_over_fast(recent: RecentWindow) -> bool:
    return (recent.turnover or 0) > thresholds.STALE_SHARE


def item_effects_last(backtest: Backtest | None, recent: RecentWindow) -> bool:
    return not turns_over_fast(recent) and passed(backtest) is not False
