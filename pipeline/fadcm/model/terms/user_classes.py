"""Latent user classes (`kinds` in a world file): a finite mixture of users.

Each class has a share, and odds ratios for clicks and for continuation. In a fit, each of the three is a
block of θ with one number per class. Centring makes them identifiable. It is not a linear effect, so this
term computes its own gradient.
"""

from __future__ import annotations

from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import AfterValidator
from scipy.optimize import brentq
from scipy.special import expit, logit, softmax

from fadcm.model.terms.term import (
    Extent,
    Factor,
    Fitted,
    Keys,
    Part,
    Probability,
    Term,
    require_sum_to_one,
    rounded,
)

MAX_CLASSES = 5


class UserClass(Part):
    """A latent user class. `clicks` multiplies the odds of a click, and `stay` the odds of continuation."""

    share: Probability
    clicks: Factor = 1.0
    stay: Factor = 1.0


def _make_up_all_users(classes: tuple[UserClass, ...]) -> tuple[UserClass, ...]:
    require_sum_to_one([user_class.share for user_class in classes])
    return classes


Mixture = Annotated[tuple[UserClass, ...], AfterValidator(_make_up_all_users)]


def _of_each(keys: Keys, name: str) -> np.ndarray:
    return np.array([getattr(user_class, name) for user_class in keys.kinds or (UserClass(share=1),)], float)


def continuation_odds(keys: Keys) -> np.ndarray:
    """Each class's odds ratio for continuation."""
    return _of_each(keys, "stay")


class ClassBlocks(NamedTuple):
    """The classes' blocks of θ, or of a gradient. They are empty if there is only one class."""

    share: np.ndarray
    clicks: np.ndarray
    stay: np.ndarray

    def shares(self) -> np.ndarray:
        return softmax(_centred(self.share))

    def stay_log_odds(self) -> np.ndarray:
        return _centred(self.stay)

    def click_log_odds(self, click_rate: float) -> np.ndarray:
        """Each class's log odds ratio for clicks, minus a centre c.

        c is chosen so that the mixture clicks a typical item, one with relevance `click_rate`, at that rate.
        """
        if not len(self.clicks):
            return np.zeros(1)
        shares = self.shares()
        clicks = _centred(self.clicks).clip(-20, 20)

        def excess(centre: float) -> float:
            return shares @ expit(logit(click_rate) + clicks - centre) - click_rate

        return clicks - brentq(excess, -21, 21, xtol=1e-14)

    def split(self) -> ClassBlocks:
        """Starting values for a fit with one more class: the largest class is split in two."""
        share, clicks, stay = self
        most = share.argmax()
        halves = np.array([-0.4, 0.4])
        return ClassBlocks(
            share=np.append(np.delete(share, most), share[most] - np.log([2, 2])),
            clicks=np.append(np.delete(clicks, most), clicks[most] + halves),
            stay=np.append(np.delete(stay, most), stay[most] + halves * (-0.5) ** len(share)),
        )


def _centred(block: np.ndarray) -> np.ndarray:
    return block - block.mean() if len(block) else np.zeros(1)


def class_gradient(
    shares: np.ndarray, click_odds: np.ndarray, click_rate: float, by_logs: ClassBlocks
) -> ClassBlocks:
    """The gradient with respect to the blocks, given that with respect to the log shares and log odds ratios.

    The centre c solves Σ share · p = the click rate, where p is a class's click probability on a typical
    item. By implicit differentiation, the derivative of c is share · p (1 - p) for a class's log-odds and
    share · p for its log-share, each divided by Σ share · p (1 - p). The chain rule through the softmax and
    the centring then subtracts the sums.
    """
    typical = expit(logit(click_rate) + np.log(click_odds))
    pull = shares * typical * (1 - typical)
    by_centre = -by_logs.clicks.sum() / pull.sum()
    by_share = by_logs.share + by_centre * shares * typical
    return ClassBlocks(
        share=by_share - by_share.sum() * shares,
        clicks=by_logs.clicks + by_centre * pull,
        stay=by_logs.stay - by_logs.stay.mean(),
    )


class UserClasses(Term):
    name = "kinds of user"
    replaces_g_and_q = True

    def arrays(self, keys: Keys, extent: Extent) -> dict[str, Any]:
        shares = _of_each(keys, "share")
        return {"class_share": shares / shares.sum(), "click_odds": _of_each(keys, "clicks")}

    def write(self, fitted: Fitted, world: dict[str, Any]) -> None:
        world["kinds"] = tuple(
            UserClass(
                share=share, clicks=rounded(np.exp(clicks)), stay=rounded(np.exp(stay - fitted.mean_stay))
            )
            for share, clicks, stay in sorted(fitted.classes.tolist(), key=lambda user_class: user_class[1])
        )


USER_CLASSES = UserClasses()
