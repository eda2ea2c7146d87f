"""The interface of a bandit policy: what it is given, and the methods that it implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fadcm.model.world import World


@dataclass(frozen=True)
class Experience:
    """Estimates from a log, for a warm start. Item j's relevance is about clicks[j] / views[j].

    Attributes:
        clicks: (N,) each item's clicks plus the prior's pseudo-clicks, which correct the winner's curse of
            the items chosen for the catalogue.
        views: (N,) each item's impressions plus the prior's pseudo-impressions. An impression with a high
            same-category count, or far down a list, counts as a fraction of one.
        discount: (N,) the estimate of the fatigue discount f(h).
    """

    clicks: np.ndarray
    views: np.ndarray
    discount: np.ndarray
    _best: Callable[[], np.ndarray]  # finds the list that these estimates recommend
    _logged: np.ndarray  # (lists, N) orders that resemble the logging policy's


@dataclass(frozen=True)
class Problem:
    """Everything that a policy knows before the first user. Items are numbered from 0 to N - 1.

    Attributes:
        category: (N,) each item's category, numbered from 0.
        max_length: The longest sequence allowed: N if the world has no cap.
        horizon: T, the number of requests in the run: simulated users, or a log's pages.
        rng: The run's random generator. A policy that draws only from it is reproducible from the seed.
        discount: (N,) the fatigue discount f(h) if the policy sets `knows_discount`, and otherwise None. It is the
            true one in a simulator, and an estimate on a log.
        experience: Estimates from the log if the policy sets `warm_start`, and otherwise None. It has the
            arrays `clicks`, `views` and `discount`; an item's relevance is about its clicks over its views.

    Example:
        >>> import numpy as np
        >>> import fadcm
        >>> rng = np.random.default_rng(0)
        >>> problem = fadcm.Problem(category=np.array([0, 0, 1]), max_length=2, horizon=1000, rng=rng)
        >>> problem.n_items
        3
    """

    category: np.ndarray
    max_length: int
    horizon: int
    rng: np.random.Generator
    discount: np.ndarray | None = None
    experience: Experience | None = None

    @property
    def n_items(self) -> int:
        """N, the number of items."""
        return len(self.category)

    @classmethod
    def of(cls, world: World, horizon: int = 10_000, seed: int = 0, knows_discount: bool = False) -> Problem:
        """Make the problem that a world poses, to run a policy in your own loop.

        Args:
            world: The simulator. The problem gets its categories and length cap, but no relevance.
            horizon: The number of users that the policy will serve.
            seed: The seed of `rng`.
            knows_discount: Whether to include the world's fatigue discount f, which `fa-dcm-p` needs.

        Returns:
            The problem, without `experience`.

        Example:
            >>> import fadcm
            >>> items = [fadcm.Item(id=name, category="shoes", relevance=0.4) for name in "ab"]
            >>> world = fadcm.World(g=0.8, q=0.5, discount=[1, 0.5], items=items)
            >>> fadcm.Problem.of(world, horizon=1000, knows_discount=True).discount.tolist()
            [1.0, 0.5]
        """
        arrays = world._arrays()
        discount = arrays.user.discount if knows_discount else None
        return cls(arrays.request.category, arrays.length, horizon, np.random.default_rng(seed), discount)


class Policy(ABC):
    """The base class of a bandit policy, which proposes a list to each user and learns from the clicks.

    Subclass it, implement `propose` and `learn`, and pass the class to `fadcm.compare`. Each run creates a
    new instance. Further keyword arguments of `__init__` are the policy's parameters.

    Args:
        problem: What the policy knows before the first user. It is kept as `self.problem`.

    Attributes:
        knows_discount: Set it on the class to get the true fatigue discount as `problem.discount`. Reports
            label such a policy.
        warm_start: Set it on the class to get the log's estimates as `problem.experience`. Such a policy can
            take part only in `fadcm run`.
        search: Set it on the class to allow tuning: a positive range (low, high) for each parameter, which is
            searched on a log scale.

    Example:
        >>> import numpy as np
        >>> import fadcm
        >>> class Greedy(fadcm.Policy):
        ...     def __init__(self, problem):
        ...         super().__init__(problem)
        ...         self.clicks = np.ones(problem.n_items)
        ...         self.impressions = np.full(problem.n_items, 2.0)
        ...
        ...     def propose(self, candidates):
        ...         rates = self.clicks[candidates] / self.impressions[candidates]
        ...         return candidates[np.argsort(-rates)][: self.problem.max_length]
        ...
        ...     def learn(self, shown, clicked):
        ...         self.impressions[shown] += 1
        ...         self.clicks[shown] += clicked
        >>> policy = Greedy(fadcm.Problem(np.array([0, 1]), 2, 1000, np.random.default_rng(0)))
        >>> policy.learn(np.array([0, 1]), np.array([False, True]))
        >>> policy.propose(np.array([0, 1])).tolist()
        [1, 0]
    """

    knows_discount: ClassVar[bool] = False
    warm_start: ClassVar[bool] = False
    search: ClassVar[Mapping[str, tuple[float, float]]] = {}

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def propose(self, candidates: Sequence[int] | np.ndarray | None = None) -> Sequence[int] | np.ndarray:
        """Choose the list for the next request.

        A subclass may leave out `candidates`. It then orders the whole catalogue, and on a log each page shows its
        candidates in that order.

        Args:
            candidates: The item indices to choose among, in increasing order: all items in a simulator, and a
                page's items on a log. None means all items.

        Returns:
            Distinct candidates in the order to show them: at least one, and at most `problem.max_length`.

        Example:
            >>> import numpy as np
            >>> import fadcm
            >>> problem = fadcm.Problem(np.array([0, 0, 1]), 2, 1000, np.random.default_rng(0))
            >>> sorted(fadcm.make_policy("random", problem).propose([0, 2]).tolist())
            [0, 2]
        """

    @abstractmethod
    def learn(self, shown: np.ndarray, clicked: np.ndarray) -> None:
        """Update the policy with one user's feedback.

        Args:
            shown: The items of every page that the user was served: a prefix of the proposed list, as a log
                would hold it.
            clicked: A boolean click flag for each item of `shown`.

        Example:
            >>> import numpy as np
            >>> import fadcm
            >>> problem = fadcm.Problem(np.array([0, 0, 1]), 2, 1000, np.random.default_rng(0))
            >>> policy = fadcm.make_policy("random", problem)
            >>> policy.learn(shown=policy.propose(), clicked=np.array([True, False]))
        """
