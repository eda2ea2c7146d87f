"""Click probabilities on logged pages: `step`, conditional on the user having loaded each page."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fadcm._jit import entry_point
from fadcm.model import step
from fadcm.model.behaviour import Behaviour
from fadcm.model.history import History, forget, new_history
from fadcm.model.step import UserArrays
from fadcm.model.terms.term import Extent


class ServedPages(NamedTuple):
    """The pages of whole sessions, in the order shown. Each page is a separate request."""

    pages: np.ndarray  # the first page of each session
    rows: np.ndarray  # (pages + 1,) the first row of each page
    relevance: np.ndarray  # (rows,)
    category: np.ndarray  # (rows,)


class Reading(NamedTuple):
    """The model's predictions for served pages, for each latent user class."""

    clicks: np.ndarray  # (classes, rows) the click probability
    # (classes, pages) the factor by which leaving within the page and exit fatigue reduce the probability of
    # loading the next page.
    continuation: np.ndarray


@entry_point
def _read(user: UserArrays, served: ServedPages, history: History, out: Reading) -> None:
    for user_class in range(len(out.clicks)):
        for session in range(len(served.pages) - 1):
            session_start = served.rows[served.pages[session]]
            for page in range(served.pages[session], served.pages[session + 1]):
                first = served.rows[page]
                examining = 1.0
                page_exit_discount = 1.0
                for row in range(first, served.rows[page + 1]):
                    discount, exit_discount = step.meet(user, history, served.category[row])
                    slot = min(row - first, len(user.bias_by_slot) - 1)
                    position_bias = step.position_bias_at(user, user_class, first - session_start, slot)
                    base_probability = step.base_probability(served.relevance[row], position_bias)
                    z = step.click_probability(base_probability, user.click_odds[user_class], discount)
                    out.clicks[user_class, row] = examining * z
                    page_exit_discount = step.page_exit_discount(
                        page_exit_discount, exit_discount, user.leaves_within
                    )
                    if user.leaves_within:
                        continuation = step.mean_continuation(
                            z, user.within[user_class, 1], user.within[user_class, 0]
                        )
                        examining *= step.continuation_probability(continuation, exit_discount)
                out.continuation[user_class, page] = step.next_page_probability(examining, page_exit_discount)
            forget(history, served.category[session_start : served.rows[served.pages[session + 1]]])


def read_pages(behaviour: Behaviour, served: ServedPages, categories: Sequence[str] = ()) -> Reading:
    """Predict clicks and continuation on served pages.

    `categories` names the category codes. Code 0 means no category, and such items have no fatigue.
    """
    sessions = served.rows[served.pages]
    longest = int(np.diff(sessions).max())
    position = np.arange(sessions[-1]) - np.repeat(sessions[:-1], np.diff(sessions))
    known = max(int(served.category.max()) + 1, len(categories))
    category = np.where(served.category > 0, served.category, known + position).astype(np.uint32)
    user = behaviour._user_arrays(Extent(longest, longest, categories))
    classes = len(user.class_share)
    out = Reading(np.zeros((classes, len(category))), np.zeros((classes, len(served.rows) - 1)))
    typed = ServedPages(
        served.pages.astype(np.int32), served.rows.astype(np.int32), served.relevance, category
    )
    _read(user, typed, new_history(known + longest), out)
    return out
