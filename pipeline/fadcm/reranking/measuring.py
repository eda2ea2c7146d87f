"""The re-ranker's lift on held-out users' pages: in total, by source, against baselines, and off-policy."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fadcm.off_policy.estimates import OffPolicyEstimates, estimate_in_memory
from fadcm.off_policy.weights import EVERY_PLACE, reranked
from fadcm.reranking.baselines import baselines
from fadcm.reranking.candidates import Candidates
from fadcm.reranking.replay import Texts, by_reranker, replay
from fadcm.reranking.reward_model import RewardModel
from fadcm.serving.reranker import Reranker
from fadcm.stats.estimate import Estimate

_NO_FATIGUE = {"discount": [1], "powers": {}, "recent": [], "exit_rate": 0}


class Lift(NamedTuple):
    estimate: Estimate
    from_fatigue: float
    from_scores: float  # from correcting the scores, or from learning relevance if there are none
    baselines: pl.DataFrame


class OnShuffledPages(NamedTuple):
    """Predicted lift and off-policy estimates, in the first `top` positions or in all."""

    top: int | None
    predicted: Estimate  # the lift, by the reward model
    estimates: OffPolicyEstimates


@dataclass(frozen=True)
class Replayed:
    document: dict[str, Any]
    candidates: Candidates
    texts: Texts
    reward_model: RewardModel

    def served(self, **changes: Any) -> np.ndarray:
        has_scores = self.document["calibration"] is not None
        policy = by_reranker(Reranker(self.document | changes), self.candidates, self.texts, has_scores)
        return replay(self.candidates, policy)

    def _scales(self) -> dict[str, np.ndarray]:
        """The relevance scales that the baselines rank by. Without scores, they use the re-ranker's relevance."""
        candidates = self.candidates
        if calibration := self.document["calibration"]:
            score = candidates.score.astype(float).clip(calibration["scores"][0])
            return {
                "score": score,
                "log chance": np.interp(score, calibration["scores"], calibration["log_chances"]),
            }
        table = self.document["relevance"]
        pairs = zip(
            self.texts.items.tolist(), self.texts.categories[candidates.category].tolist(), strict=True
        )
        relevance = [
            table["items"].get(item) or table["categories"].get(name, table["default"])
            for item, name in pairs
        ]
        return {"log relevance": np.log(relevance)}

    def _baselines(self) -> pl.DataFrame:
        """Each baseline family's best setting. It is chosen on these same pages, which favours the baselines."""
        rows = [
            (
                baseline.family,
                baseline.setting,
                self.reward_model.lift(replay(self.candidates, baseline.policy)),
            )
            for baseline in baselines(self.candidates, self._scales())
        ]
        table = pl.DataFrame(rows, ["policy", "setting", "gain"], orient="row")
        return table.filter(pl.col("gain") == pl.col("gain").max().over("policy")).unique(
            "policy", keep="first", maintain_order=True
        )

    def lift(self, turnover: float) -> Lift:
        """The lift on the next day, when item `turnover` has made some score corrections useless.

        The CI is extended by the possible effect on loading further pages, and rounded outwards to 0.01%.
        """
        served = self.served()
        value, low, high = (end or 0.0 for end in self.reward_model.estimate(served))
        has_fatigue = self.document["fatigue"] != _NO_FATIGUE
        from_scores = self.reward_model.lift(self.served(fatigue=_NO_FATIGUE)) if has_fatigue else value
        lost = turnover * max(from_scores, 0)
        loading = self.reward_model.lift_from_further_pages(served)
        estimate = Estimate(
            value - lost,
            math.floor((low - lost + min(loading, 0)) * 1e4 - 0.5) / 1e4,
            math.ceil((high + max(loading, 0)) * 1e4 + 0.5) / 1e4,
        )
        return Lift(estimate, value - from_scores, from_scores - lost, self._baselines())

    def on_shuffled_pages(self, top: int) -> list[OnShuffledPages]:
        """Evaluate the first `top` positions, then all. The candidates must be only the items that each page showed."""
        candidates = self.candidates
        reward_model = self.reward_model
        served = self.served()
        new_slot = np.empty(len(served), np.int64)
        new_slot[served] = reward_model.slot
        columns = {
            "user": reward_model.user,
            "page": candidates.page[candidates.logged],
            "position": reward_model.slot,
            "item": candidates.key[candidates.logged],
            "click": candidates.sample.click[candidates.chosen.rows],
            "score": -new_slot[candidates.logged].astype(float),
            "category": candidates.category[candidates.logged],
        }
        pages = pl.DataFrame(columns).filter(candidates.is_counted)
        found = []
        for positions in (top, None):
            rows = reranked(pages, positions or EVERY_PLACE)
            estimates = estimate_in_memory(rows, positions or EVERY_PLACE)
            found.append(OnShuffledPages(positions, reward_model.estimate(served, positions), estimates))
        return found
