"""Synthetic feeds with the traits of real ones: bids, pins, filters, diversity rules. No code is fadcm's.

They extend the plain `Feed`. The true lift of a re-ranker is that of calling it as the docs say: after the filter,
with the pinned slot, and with the values and the surface if the log names them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from tests.support.feeds import CANDIDATES, DAY, PAGE, PAGES, Feed
from tests.support.planted import START

BRANDS = 10


class Requests(NamedTuple):
    """One page of many sessions. Candidate 0 is the pinned one, if there is a pin."""

    item: np.ndarray
    score: np.ndarray  # as logged
    value: np.ndarray
    priority: np.ndarray  # what the ranker sorts by, as a logarithm
    is_eligible: np.ndarray
    model: np.ndarray  # (sessions,) which of two models gave the scores
    shown: np.ndarray  # the sessions' items so far


@dataclass(frozen=True)
class RealFeed(Feed):
    rate: float = 0.15
    roles: tuple = ()  # named beside the score: of value, pinned and surface
    bids: float = 0.0  # the standard deviation of an item's log bid
    auction: float = 0.0  # and of its fresh part in each request
    logs_product: bool = False  # the score is the click score times the bid
    rule: object = None  # "mmr", "cap", or a re-ranker that ordered the pages
    score_fatigue: float = 0.0  # the rate that the score already has
    pin: int | None = None  # the slot of an item that is unrelated to the user
    blocked: float = 0.0  # the share of the best items that is filtered after the candidates are logged
    sold_out: float = 0.0  # the share of each request's candidates that is filtered likewise
    second_scale: str | None = None  # "factor" or "logit", for every other user
    lost: float = 0.0  # the share of the last day's impressions that is missing from the log
    brand_rate: float = 0.0
    grouping: str = "category"  # or "brand": the column that is given as the category
    hidden: float = 0.0  # the standard deviation of what the ranker knows about a click beyond its score
    generation: int = 0  # other users, and the same items

    @cached_property
    def bid(self):
        return self._rng(6).lognormal(0, self.bids, self.items)

    @cached_property
    def brand(self):
        """Half of the items have their category's own brand."""
        rng = self._rng(7)
        is_own = rng.random(self.items) < 0.5
        return np.where(
            is_own, np.arange(self.items) % self.categories, rng.integers(BRANDS, size=self.items)
        )

    @property
    def columns(self):
        names = {"value": "bid", "pinned": "is_ad", "surface": "model"}
        return {"score": "score", "category": self.grouping} | {role: names[role] for role in self.roles}

    def _count(self, item, shown):
        return (item[:, :, None] % self.categories == shown[:, None, :] % self.categories).sum(2)

    def _tiring(self, item, shown):
        of_brand = (self.brand[item][:, :, None] == self.brand[shown][:, None, :]).sum(2)
        return self.discount(item % self.categories, shown % self.categories) * np.exp(
            -self.brand_rate * of_brand
        )

    def _fill(self, requests, worth):
        """Greedily, by the `worth` of each candidate after the items shown so far."""
        item, shown = requests.item, requests.shown
        is_left = requests.is_eligible.copy()
        is_left[:, 0] &= self.pin is None
        every = np.arange(len(item))
        order = []
        for slot in range(PAGE):
            best = np.where(is_left, worth(shown, slot), -np.inf).argmax(1) * (slot != self.pin)
            is_left[every, best] = False
            shown = np.column_stack([shown, item[every, best]])
            order.append(best)
        return np.column_stack(order)

    def with_mmr(self, weight, window):
        """On the ranker's log priority. Items are alike among the last so many shown; None for those of the page."""

        def choose(requests):
            def worth(shown, slot):
                last = shown[:, max(shown.shape[1] - (window or slot), 0) :]
                return requests.priority - weight * (self._count(requests.item, last) > 0)

            return self._fill(requests, worth)

        return choose

    def _capped(self, requests):
        """At most two of a category on a page."""

        def worth(shown, slot):
            return requests.priority - 100 * (
                self._count(requests.item, shown[:, shown.shape[1] - slot :]) > 1
            )

        return self._fill(requests, worth)

    @property
    def ranker(self):
        rules = {None: self.with_mmr(0, 1), "mmr": self.with_mmr(0.3, 3), "cap": self._capped}
        return rules.get(self.rule) or self.served_by(self.rule)

    def served_by(self, reranker):
        items = np.arange(self.items)
        groups = self.brand if self.grouping == "brand" else items % self.categories
        ids = items.astype(str).astype(object)
        names = np.array([f"{self.grouping[0]}{group}" for group in groups], object)

        def choose(requests):
            orders = []
            for item, score, value, _, is_eligible, model, shown in zip(*requests, strict=True):
                at = np.flatnonzero(is_eligible)
                order = reranker.rerank(
                    ids[item[at]],
                    names[item[at]],
                    score[at],
                    seen=names[shown],
                    length=PAGE,
                    surface=f"m{model}",
                    values=value[at] if "value" in self.roles else None,
                    pinned=None if self.pin is None else {self.pin: 0},
                )
                orders.append(at[order])
            return np.array(orders)

        return choose

    def _logged(self, log_score, model):
        second = {None: np.exp(log_score), "factor": 3 * np.exp(log_score), "logit": log_score}
        return np.where(model[:, None], second[self.second_scale], np.exp(log_score))

    def _visits(self, count, choose, purpose, is_logged):
        """Yields each page of the sessions. In a log they end, and otherwise a fixed share goes on to each page."""
        rng = self._rng(purpose, self.generation)
        user = np.arange(count) // self.visits
        tastes = rng.normal(-(self.taste**2) / 2, self.taste, (user[-1] + 1, self.categories))[user]
        shown = np.zeros((count, PAGES * PAGE), int)
        live = np.arange(count)
        for start in range(0, PAGES * PAGE, PAGE):
            item = (
                rng.integers(self.items, size=(len(live), 1)) + self._spacings(rng, len(live))
            ) % self.items
            noise, auction, hidden = rng.normal(0, 1, (3, *item.shape))
            known = self.quality[item] * np.exp(np.take_along_axis(tastes[live], item % self.categories, 1))
            value = self.bid[item] * np.exp(self.auction * auction)
            log_score = np.log(known) + self.bias[item] + self.noise * noise
            log_score -= self.score_fatigue * self._count(item, shown[live, :start])
            is_eligible = self.quality[item] <= np.quantile(self.quality, 1 - self.blocked)
            is_eligible &= rng.random(item.shape) >= self.sold_out
            is_eligible[:, 0] |= self.pin is not None
            model = user[live] % 2
            score = self._logged(log_score + self.logs_product * np.log(value), model)
            priority = log_score + np.log(value) + self.hidden * hidden
            requests = Requests(item, score, value, priority, is_eligible, model, shown[live, :start])
            order = choose(requests)
            shown[live, start : start + PAGE] = np.take_along_axis(item, order, 1)
            chance = np.take_along_axis(known * np.exp(self.hidden * hidden), order, 1) * self.attention
            for slot in range(PAGE):
                chance[:, slot] *= self._tiring(shown[live, start + slot, None], shown[live, : start + slot])[
                    :, 0
                ]
            chance = chance.clip(max=1)
            click = rng.random(chance.shape) < chance
            yield live, requests, order, chance, click
            if is_logged:
                live = live[rng.random(len(live)) < np.where(click.any(1), *self.turn)]
            else:
                live = live[: int(len(live) * 0.7) + 1]

    @cached_property
    def tables(self):
        """The log and its candidates."""
        rng = self._rng(3, self.generation)
        began = START + rng.integers(8 * DAY, size=self.sessions)
        logs, offers = [], []
        for number, (live, requests, order, _, click) in enumerate(
            self._visits(self.sessions, self.ranker, 2, True)
        ):
            page = {"user": live // self.visits + 1000, "time": began[live] + 20 * number}
            of_items = {"item": requests.item, "score": requests.score, "bid": requests.value}
            offer = {name: values.repeat(CANDIDATES) for name, values in page.items()}
            offers.append(pl.DataFrame(offer | {name: values.ravel() for name, values in of_items.items()}))
            log = {name: values.repeat(PAGE) for name, values in (page | {"model": requests.model}).items()}
            log |= {name: np.take_along_axis(values, order, 1).ravel() for name, values in of_items.items()}
            position = np.tile(np.arange(PAGE), len(live))
            logs.append(
                pl.DataFrame(
                    log | {"click": click.ravel(), "position": position, "is_ad": position == self.pin}
                )
            )
        groups = {
            "category": pl.format("c{}", pl.col("item") % self.categories),
            "brand": pl.format("b{}", pl.col("item").replace_strict(dict(enumerate(self.brand.tolist())))),
        }
        log, candidates = (pl.concat(parts).with_columns(**groups) for parts in (logs, offers))
        is_lost = (log["time"] > START + 7 * DAY) & pl.Series(rng.random(len(log)) < self.lost)
        unused = ["bid"] * (not (self.bids or self.auction)) + ["is_ad"] * (self.pin is None)
        return log.filter(~is_lost).with_columns(model=pl.format("m{}", "model")).drop(unused), candidates

    def earnings(self, choose, sessions, purpose=4):
        """The expected clicks and value of a session, with the pages that it then loads."""
        total = np.zeros(2)
        reach = np.ones(sessions)
        for _, requests, order, chance, _ in self._visits(sessions, choose, purpose, False):
            value = np.take_along_axis(requests.value, order, 1)
            reach = reach[: len(chance)]
            total += np.array([reach @ chance.sum(1), reach @ (chance * value).sum(1)]) / len(reach)
            reach = reach * (self.turn[0] + (self.turn[1] - self.turn[0]) * (1 - chance).prod(1))
        return total

    def true_lifts(self, choose, sessions=1000):
        """In clicks and in value, over the ranker's own pages."""
        return self.earnings(choose, sessions) / self.earnings(self.ranker, sessions) - 1


REAL_FEEDS = {
    "plain": {},
    "bids, as values": {"bids": 0.5, "auction": 0.3, "roles": ("value",)},
    "bids, inside the score": {"bids": 0.6, "logs_product": True},
    "bids by request, inside the score": {"auction": 0.6, "logs_product": True},
    "bids, not named": {"bids": 0.5},
    "MMR": {"rule": "mmr"},
    "a cap": {"rule": "cap"},
    "fatigue inside the score": {"score_fatigue": 0.15},
    "a promotion in slot 1": {"pin": 0, "roles": ("pinned",)},
    "an ad in slot 2": {"pin": 1, "roles": ("pinned",)},
    "an ad in slot 2, not named": {"pin": 1},
    "the best items are filtered": {"blocked": 0.2},
    "a random filter": {"sold_out": 0.25},
    "a scale for each surface": {"second_scale": "logit", "roles": ("surface",)},
    "two scales, not named": {"second_scale": "factor"},
    "probabilities and logits, not named": {"second_scale": "logit"},
    "half a day is lost": {"lost": 0.5},
    "brand fatigue, by category": {"rate": 0.0, "brand_rate": 0.15},
    "brand fatigue, by brand": {"rate": 0.0, "brand_rate": 0.15, "grouping": "brand"},
    "the ranker knows more": {"hidden": 0.5},
    "the ranker knows a little more": {"hidden": 0.1},
}
