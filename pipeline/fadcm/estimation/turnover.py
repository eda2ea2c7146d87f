"""Which items are no longer shown, and how fast that happens."""

from __future__ import annotations

import math

import numpy as np

from fadcm._arrays import runs, sort_rows, starts
from fadcm.decision.thresholds import ENDED_ITEM_PROBABILITY, STALE_SHARE

_MIN_SILENCE = 3600  # seconds
_MIN_IMPRESSIONS = 20  # of an item, for its end to be noticed
_DAY = 86_400
_DAYS = 14


def ended_items(item: np.ndarray, age: np.ndarray, items: int) -> np.ndarray:
    """Flag the items that are no longer shown, from impressions and their ages in seconds.

    Time is measured in impressions, so that quiet hours do not count. If an item's n impressions were uniform from
    its first until now, all would come as early as they did with probability (their span / the time since the
    first)^(n - 1). Its current absence must also be longer than any that it has returned from.
    """
    ended = np.zeros(items, np.bool_)
    if not len(item):
        return ended
    minute = ((age - age.min()) // 60).clip(max=2**20)
    since = np.append(0, np.cumsum(np.bincount(minute)))  # impressions in later minutes
    item, minute = sort_rows([item, minute])
    begin, count = runs(starts(item))
    silence = since[minute[begin]]
    known_for = since[minute[begin + count - 1] + 1]
    pauses = np.diff(since[minute], append=0) * ~np.roll(starts(item), -1)
    is_unlikely = (count - 1) * np.log1p(-silence / known_for) < math.log(ENDED_ITEM_PROBABILITY)
    is_long = (minute[begin] * 60 >= _MIN_SILENCE) & (silence > np.maximum.reduceat(pauses, begin))
    ended[item[begin]] = is_unlikely & is_long
    return ended


def daily_turnover(item: np.ndarray, age: np.ndarray, ended: np.ndarray) -> float | None:
    """On the median day, the share of impressions whose item has ended 24 hours later. None without such a day.

    The median keeps a single change, such as a new ranker, from being mistaken for turnover.
    """
    last_shown = np.full(len(ended), age.max())
    np.minimum.at(last_shown, item, age)
    day = (age - _MIN_SILENCE) // _DAY
    is_counted = (day >= 1) & (day <= _DAYS) & (np.bincount(item) >= _MIN_IMPRESSIONS)[item]
    is_gone = is_counted & ended[item] & (last_shown[item] > age - _DAY)
    counted = np.bincount(day[is_counted], minlength=_DAYS + 1)
    gone = np.bincount(day[is_gone], minlength=_DAYS + 1)
    is_full = counted > counted.max() / 4
    return float(np.median(gone[is_full] / counted[is_full])) if is_full.any() else None


def days_until_stale(turnover: float | None) -> float | None:
    """The days until `STALE_SHARE` of the impressions are of ended items. None if the log shows no turnover."""
    if not turnover:
        return None
    return math.log(1 - STALE_SHARE) / math.log(max(1 - turnover, 1e-9))
