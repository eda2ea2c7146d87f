"""Replay one policy on shuffled pages, each page once: it picks among the page's items, is scored, and learns.

Scoring uses logged clicks alone. A click on a picked item counts as θ · m(proposed slot): see `slots`.

Learning uses the same clicks, but must see them as often as the proposed slots would have given them, or no policy
could learn fatigue. In a worse slot than the logged one, a click is dropped with the matching probability. In a better
one, a skip may become a click, at the item's click rate on the pages so far. No later page is used for that, so a
proposal is independent of the clicks that score it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fadcm._jit import entry_point, random_bits, shared, uniform
from fadcm.errors import InputError
from fadcm.model.history import History, new_history
from fadcm.model.reward import checked
from fadcm.policies._candidates import Candidates
from fadcm.policies._compiled import CompiledPolicy, learn, propose
from fadcm.policies.interface import Policy, Problem
from fadcm.policies.spec import Spec, as_input_error
from fadcm.replay.on_log.pages import FOLDS, Pages
from fadcm.replay.on_log.slot_fit import SlotFit
from fadcm.replay.on_log.slots import (
    SlotModel,
    Slots,
    add_terms,
    describe_page,
    describe_rotations,
    new_slots,
)

_USERS_PER_CALL = 50_000  # compiled code cannot be interrupted


class Tally(NamedTuple):
    """What one run adds up."""

    clicks: np.ndarray  # (users,) the estimated clicks on the proposed pages
    gradient: np.ndarray  # of the scored users' sum of those, by the slot model's coefficients
    item_clicks: np.ndarray  # (N,) on the logged pages so far
    item_exposure: np.ndarray  # (N,) the sum of m on them
    feedback: np.ndarray  # (2,) click flags given to the policy, and how many of them differ from the log


class _Run(NamedTuple):
    pages: Pages
    model: SlotModel
    is_scored: np.ndarray  # (users,)
    top: int
    key: np.ndarray  # (1,)
    tally: Tally
    # scratch
    history: History
    logged_at: np.ndarray  # (N,)
    logged: Slots
    proposed: Slots
    rotations: Slots
    sequence: np.ndarray
    clicked: np.ndarray


@shared
def _score(run: _Run, user: int, items: np.ndarray, position: int, logged_at: int) -> None:
    """Credit a logged click to the slot in which the policy proposed its item."""
    model = run.model
    mean_factor = describe_rotations(model, run.pages.category, user % FOLDS, items, logged_at, run.rotations)
    clicks = run.proposed.factor[position] / mean_factor
    run.tally.clicks[user] += clicks
    if run.is_scored[user]:
        add_terms(model, run.proposed, position, clicks, run.tally.gradient)
        for rotation in range(len(items)):
            share = run.rotations.factor[rotation] / (mean_factor * len(items))
            add_terms(model, run.rotations, rotation, -clicks * share, run.tally.gradient)


@shared
def _feedback(tally: Tally, item: int, click: bool, logged: float, proposed: float, draw: float) -> bool:
    """Whether the policy sees a click, given the logged one and m in the logged and the proposed slot."""
    if click:
        return draw * logged < proposed
    relevance = tally.item_clicks[item] / tally.item_exposure[item]
    return draw * max(0.0, 1 - relevance * logged) < relevance * (proposed - logged)


@shared
def _show(run: _Run, user: int, page: int, shown: np.ndarray) -> None:
    """Score the items that the policy picked, and write their feedback into `run.clicked`."""
    pages = run.pages
    tally = run.tally
    items = pages.item[pages.rows[page] : pages.rows[page + 1]]
    click = pages.click[pages.rows[page] : pages.rows[page + 1]]
    describe_page(run.model, pages.category, user % FOLDS, items, run.history, run.logged)
    describe_page(run.model, pages.category, user % FOLDS, shown, run.history, run.proposed)
    for position in range(len(items)):
        run.logged_at[items[position]] = position
        tally.item_clicks[items[position]] += click[position]
        tally.item_exposure[items[position]] += run.logged.factor[position]
    stream = random_bits(run.key[0], page)
    for position in range(len(shown)):
        at = run.logged_at[shown[position]]
        if click[at]:
            _score(run, user, items, position, at)
        run.clicked[position] = _feedback(
            tally,
            shown[position],
            click[at],
            run.logged.factor[at],
            run.proposed.factor[position],
            uniform(stream, at),
        )
        tally.feedback[0] += 1
        tally.feedback[1] += run.clicked[position] != click[at]


@entry_point
def _show_one(run: _Run, user: int, page: int, shown: np.ndarray) -> None:
    _show(run, user, page, shown)


@entry_point
def _replay(state: Any, run: _Run, users: np.ndarray, served: int) -> int:
    """Replay these users' pages, after `served` others. Returns the new number served."""
    pages = run.pages
    for user in users:
        for page in range(pages.users[user], pages.users[user + 1]):
            items = pages.item[pages.rows[page] : pages.rows[page + 1]]
            length = min(run.top, len(items))
            candidates = Candidates(items, length, pages.category, run.history, run.proposed.category)
            propose(state, served, candidates, run.sequence[: len(items)])
            _show(run, user, page, run.sequence[:length])
            learn(state, run.sequence[:length], run.proposed.category_count[:length], run.clicked[:length])
            served += 1
    return served


def _among_candidates(policy: Policy, problem: Problem, top: int, candidates: np.ndarray) -> np.ndarray:
    shown = checked(policy.propose(candidates.copy()), problem.n_items, top)
    if outside := set(shown.tolist()) - set(candidates.tolist()):
        raise InputError(f"the sequence holds item {min(outside)}, which is not among the candidates")
    return shown


def _by_catalogue_order(policy: Policy, problem: Problem, top: int, candidates: np.ndarray) -> np.ndarray:
    """The candidates in the order of a policy that takes none. Those that it leaves out follow in random order."""
    order = checked(policy.propose(), problem.n_items, problem.n_items)
    rank = np.full(problem.n_items, len(order))
    rank[order] = np.arange(len(order))
    shuffled = problem.rng.permutation(candidates)
    return shuffled[np.argsort(rank[shuffled], kind="stable")[:top]].astype(np.uint32)


def _replay_in_python(
    policy: Policy, choose: Callable[[np.ndarray], np.ndarray], run: _Run, users: np.ndarray
) -> None:
    pages = run.pages
    for user in users.tolist():
        for page in range(pages.users[user], pages.users[user + 1]):
            # Sorted, since a choice that followed the logged order would not be independent of the shuffle.
            shown = choose(np.sort(pages.item[pages.rows[page] : pages.rows[page + 1]]).astype(np.int64))
            _show_one(run, user, page, shown)
            policy.learn(shown.astype(np.int64), run.clicked[: len(shown)].copy())


@dataclass(frozen=True)
class Replay:
    """What all runs on one log share."""

    pages: Pages
    fit: SlotFit
    top: int
    is_scored: np.ndarray  # (users,) false for those that are kept for tuning

    def _new_run(self, key: np.ndarray) -> _Run:
        model = self.fit.model
        items = len(self.pages.category)
        longest = len(model.of_position)
        tally = Tally(
            clicks=np.zeros(self.pages.n_users),
            gradient=np.zeros(len(model.coefficients)),
            item_clicks=np.zeros(items),
            item_exposure=np.zeros(items),
            feedback=np.zeros(2, np.int64),
        )
        return _Run(
            pages=self.pages,
            model=model,
            is_scored=self.is_scored,
            top=self.top,
            key=key,
            tally=tally,
            history=new_history(len(model.of_category)),
            logged_at=np.zeros(items, np.int64),
            logged=new_slots(longest),
            proposed=new_slots(longest),
            rotations=new_slots(longest),
            sequence=np.zeros(longest, np.uint32),
            clicked=np.zeros(longest, np.bool_),
        )

    def of_state(self, state: Any, users: np.ndarray, key: np.ndarray) -> Tally:
        """Replay a compiled policy on these users, in this order. `key` seeds the feedback."""
        run = self._new_run(key)
        served = 0
        for first in range(0, len(users), _USERS_PER_CALL):
            served = _replay(state, run, users[first : first + _USERS_PER_CALL], served)
        return run.tally

    def of_policy(self, spec: Spec, users: np.ndarray, seed: np.random.SeedSequence) -> Tally:
        """Replay a new instance of a policy on these users, in this order."""
        items = len(self.pages.category)
        key, for_policy = seed.generate_state(2, np.uint64).reshape(2, 1)
        problem = Problem(
            category=self.pages.category.copy(),
            max_length=min(self.top, items) if spec.takes_candidates else items,
            horizon=int(np.diff(self.pages.users)[users].sum()),
            rng=np.random.default_rng(for_policy),
            discount=self.fit.discount(items) if spec.knows_discount else None,
        )
        policy = spec.build(problem)
        if spec.built_in and isinstance(policy, CompiledPolicy):
            return self.of_state(policy._state, users, key)
        choose = partial(
            _among_candidates if spec.takes_candidates else _by_catalogue_order, policy, problem, self.top
        )
        run = self._new_run(key)
        with as_input_error(f"policy {spec.typed}"):
            _replay_in_python(policy, choose, run, users)
        return run.tally
