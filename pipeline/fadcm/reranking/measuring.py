"""The re-ranker's lift on held-out users' pages: in total, by source, against baselines, and off-policy."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from fadcm.decision.thresholds import DIVERSIFIED_MARGIN
from fadcm.estimation.scoring import Scoring
from fadcm.off_policy.estimates import OffPolicyEstimates, estimate_in_memory
from fadcm.off_policy.weights import EVERY_PLACE, reranked
from fadcm.reranking.baselines import Baseline, Baselines, Scale, imitation
from fadcm.reranking.candidates import Candidates
from fadcm.reranking.replay import Policy, Texts, by_reranker, replay
from fadcm.reranking.reward_model import RewardModel
from fadcm.reranking.saved_replay import SavedReplay
from fadcm.serving.reranker import Reranker
from fadcm.serving.scores import ScoreFatigue
from fadcm.stats.estimate import Estimate

_NO_FATIGUE = {"discount": [1], "powers": {}, "recent": [], "exit_rate": 0}


class Lift(NamedTuple):
    """All but `clicks` are in the objective, which is value if the log has values."""

    objective: Estimate
    clicks: Estimate
    from_fatigue: float
    from_scores: float  # from correcting the scores, or from learning relevance if there are none
    over_sorting: Estimate | None  # what the logged pages earn over a plain sort, if they are diversified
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
    scoring: Scoring
    has_values: bool

    @cached_property
    def _objective(self) -> RewardModel:
        return self.reward_model.in_value() if self.has_values else self.reward_model

    def _reranking(self, **changes: Any) -> Policy:
        reranker = Reranker(self.document | changes)
        has_scores = self.document["calibration"] is not None
        return by_reranker(reranker, self.candidates, self.texts, has_scores, self.has_values)

    def _lift_of(self, policy: Policy) -> float:
        return self._objective.lift(replay(self.candidates, policy))

    @cached_property
    def served(self) -> np.ndarray:
        return replay(self.candidates, self._reranking())

    def saved(self) -> SavedReplay:
        has_scores = self.document["calibration"] is not None
        scoring = self.scoring
        whole = SavedReplay(
            self._objective.expected, self.texts, has_scores, self.has_values, scoring.maps, scoring.fatigue
        )
        return whole.with_fewer_pages()

    @property
    def point_lift(self) -> float:
        return self._objective.lift(self.served)

    @cached_property
    def _sorted(self) -> np.ndarray:
        """The pages by the ranker's priority, with no allowance for fatigue."""
        return replay(
            self.candidates, Baselines(self.candidates, self._scales(), ScoreFatigue()).sorting.policy
        )

    @property
    def lift_of_sorting(self) -> float:
        return self._objective.lift(self._sorted)

    def preference_cost(self) -> float:
        """What the ranker gives up by favouring some items beyond their scores. It has a reason if that is much."""
        order = self.scoring.order
        if order is None or order.by_item is None:
            return 0.0
        indifferent = imitation(self.candidates, replace(order, by_item=None))
        return self._lift_of(indifferent) - self._lift_of(imitation(self.candidates, order))

    def _scales(self) -> dict[str, Scale]:
        """The relevance scales that the baselines rank by. Without scores, they use the re-ranker's relevance."""
        candidates = self.candidates
        value = (
            candidates.value.clip(1e-9).astype(float) if self.has_values else np.ones(len(candidates.value))
        )
        log_value = np.log(value)
        times_value = " × value" if self.has_values else ""
        if calibration := self.document["calibration"]:
            knots, log_probabilities = (np.array(calibration[name]) for name in ("scores", "log_chances"))
            scales: dict[str, Scale] = {
                f"score{times_value}": lambda at, score: score.astype(float).clip(knots[0]) * value[at],
                f"log chance{times_value}": lambda at, score: (
                    np.interp(score, knots, log_probabilities) + log_value[at]
                ),
            }
            if self.has_values and not (self.scoring.order and self.scoring.order.priority.is_log):
                del scales["score × value"]  # that makes sense only for positive scores
            return scales
        table = self.document["relevance"]
        pairs = zip(
            self.texts.items.tolist(), self.texts.categories[candidates.category].tolist(), strict=True
        )
        relevance = [
            table["items"].get(item) or table["categories"].get(name, table["default"])
            for item, name in pairs
        ]
        log_relevance = np.log(relevance) + log_value
        return {f"log relevance{times_value}": lambda at, _: log_relevance[at]}

    def _best_of_each_family(self, baselines: list[Baseline]) -> pl.DataFrame:
        """The setting is chosen on these same pages, which favours the baselines."""
        rows = [(each.family, each.setting, self._lift_of(each.policy)) for each in baselines]
        table = pl.DataFrame(rows, ["policy", "setting", "gain"], orient="row")
        return table.filter(pl.col("gain") == pl.col("gain").max().over("policy")).unique(
            "policy", keep="first", maintain_order=True
        )

    def _next_day(self, model: RewardModel, lost: float) -> Estimate:
        """The CI is extended by the possible effect on loading further pages, and rounded outwards to 0.01%."""
        value, low, high = (end or 0.0 for end in model.estimate(self.served))
        if self.scoring.order and self.scoring.order.is_diversified:
            low = value - math.hypot(value - low, DIVERSIFIED_MARGIN)
            high = value + math.hypot(high - value, DIVERSIFIED_MARGIN)
        loading = model.lift_from_further_pages(self.served)
        return Estimate(
            value - lost,
            math.floor((low - lost + min(loading, 0)) * 1e4 - 0.5) / 1e4,
            math.ceil((high + max(loading, 0)) * 1e4 + 0.5) / 1e4,
        )

    def _over_sorting(self) -> Estimate:
        """The lift of the logged pages over the sorted ones."""
        of_sorting = self._objective.estimate(self._sorted)
        value, high, low = (1 / max(1 + (end or 0), 0.01) - 1 for end in of_sorting)
        return Estimate(value, low, high)

    def lift(self, turnover: float) -> Lift:
        """The lift on the next day, when item `turnover` has made some score corrections useless."""
        order = self.scoring.order
        baselines = Baselines(self.candidates, self._scales(), self.scoring.fatigue)
        total = from_scores = self.point_lift
        if self.document["fatigue"] != _NO_FATIGUE:
            from_scores = self._lift_of(self._reranking(fatigue=_NO_FATIGUE))
        over_sorting = None
        if order and order.is_diversified:
            # Without fatigue, the re-ranker would also undo the ranker's own rule.
            from_scores -= self.lift_of_sorting
            over_sorting = self._over_sorting()
        lost = turnover * max(from_scores, 0)
        objective = self._next_day(self._objective, lost)
        return Lift(
            objective=objective,
            clicks=self._next_day(self.reward_model, lost) if self.has_values else objective,
            from_fatigue=total - from_scores,
            from_scores=from_scores - lost,
            over_sorting=over_sorting,
            baselines=self._best_of_each_family(
                [*baselines.diversifying(), *([baselines.sorting] if order else [])]
            ),
        )

    def on_shuffled_pages(self, top: int) -> list[OnShuffledPages]:
        """Evaluate the first `top` positions, then all. The candidates must be only the items that each page showed."""
        candidates = self.candidates
        reward_model = self.reward_model
        served = self.served
        new_slot = np.empty(len(served), np.int64)
        new_slot[served] = reward_model.slot
        columns = {
            "user": reward_model.user,
            "page": candidates.page[candidates.logged],
            "position": reward_model.slot,
            "item": candidates.key[candidates.logged],
            "click": candidates.click,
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
