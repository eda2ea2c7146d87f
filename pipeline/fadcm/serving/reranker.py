"""`Reranker`: validates a request's candidates, estimates their relevance, and returns their order."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..errors import InputError
from . import arguments
from .document import Document
from .ids import MISSING, all_spelled, spelled
from .ordering import Request, best_order, category_counts, given_order

_CHECKED_SCORES = 10  # the scale is judged by the median of this many best scores, at most


class Reranker:
    """Reorders a request's candidates for the most expected clicks or value, taking fatigue into account.

    `fadcm.estimate` and `fadcm.run` learn one, and publish it as the workspace's reranker.json. Open that
    with `Reranker.load`. A re-ranker is immutable, so threads can share one.

    Args:
        document: The parsed contents of a reranker.json. docs/reranker.md specifies the format.

    Raises:
        InputError: The document is not a valid re-ranker.

    Example:
        A re-ranker for which every repeat of a category gets half the clicks:

        >>> import fadcm
        >>> reranker = fadcm.Reranker({
        ...     "format": 1,
        ...     "fatigue": {"discount": [1, 0.5], "powers": {}, "recent": [], "exit_rate": 0},
        ...     "going_on": 1,
        ...     "page": {"attention": [1], "later_clicks": 0},
        ...     "surfaces": {},
        ...     "calibration": None,
        ...     "relevance": {"default": 0.1, "categories": {}, "items": {}},
        ... })
        >>> reranker.rerank(["boots", "sandals", "cap"], ["shoes", "shoes", "hats"])
        [0, 2, 1]
    """

    def __init__(self, document: Mapping[str, Any]) -> None:
        self._document = Document.of(document)
        self._id = document.get("id")
        self._score_ranges = self._document.score_ranges()
        self._has_warned = False
        self._off_scale_requests = 0

    @property
    def id(self) -> str:
        """A short name for this model, to write into your logs. The same model always has the same id."""
        if self._id is None:
            self._id = self._document.digest()
        return str(self._id)

    @classmethod
    def load(cls, path: Path | str) -> Self:
        """Read a re-ranker from a file.

        Args:
            path: The published reranker.json, or the one in a run's folder.

        Returns:
            The re-ranker.

        Raises:
            InputError: The file cannot be read or is not a valid re-ranker. The message says what is wrong.

        Example:
            >>> import fadcm
            >>> reranker = fadcm.Reranker.load("fadcm-out/reranker.json")
        """
        try:
            return cls(json.loads(Path(path).expanduser().read_bytes()))
        except OSError as error:
            raise InputError(f"{path}: cannot read the re-ranker: {error.strerror}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: a re-ranker must be valid JSON: {error}") from None

    def rerank(
        self,
        items: Iterable[Any],
        categories: Iterable[Any],
        scores: Sequence[float] | np.ndarray | None = None,
        seen: Iterable[Any] | None = (),
        length: int | None = None,
        surface: str | None = None,
        values: Sequence[float] | np.ndarray | None = None,
        pinned: Mapping[int, int] | None = None,
    ) -> list[int]:
        """Order one request's candidates.

        Args:
            items: The candidates' ids. Ids and categories are read as in the log, so 7, 7.0, b"7" and "7 " are
                all "7". An item that is offered twice is served once.
            categories: Each candidate's category, or its list of tags. A missing one has no fatigue.
            scores: Your ranker's score for each candidate, on the same scale as in the log. If the log had no
                scores, only their order is used. Without scores, the relevance learned from the log is used.
                If the best scores lie far outside the learned range, their order is kept (with values, that
                of score times value), and the first such request gives a RuntimeWarning.
            seen: The categories of the items that the session has shown so far, oldest first.
            length: The number of slots to fill; by default, one for every candidate.
            surface: The placement, tab or device, as named in the log. If it is missing or unknown, the
                default position bias is used.
            values: What a click on each candidate earns, such as its bid. With them the order has the most
                expected value, and without them the most expected clicks.
            pinned: The slots that are fixed, counted from 0, each with the index of its candidate. A pinned
                item still causes fatigue. Its score and value may be None.

        Returns:
            Indices into the candidates, in the order to show them: `length` of them, or all if there are
                fewer.

        Raises:
            InputError: The lists differ in length, a score is NaN, a value is negative or not finite,
                `length` is negative or not an integer, or a pin is outside the page or the candidates.

        Example:
            >>> import fadcm
            >>> reranker = fadcm.Reranker.load("fadcm-out/reranker.json")
            >>> items = ["boots", "sandals", "cap"]
            >>> order = reranker.rerank(
            ...     items, ["shoes", "shoes", "hats"], scores=[0.12, 0.11, 0.10], seen=["shoes"], length=2
            ... )
            >>> page = [items[index] for index in order]

            With bids, and the cap fixed in the first slot:

            >>> order = reranker.rerank(
            ...     items, ["shoes", "shoes", "hats"], [0.12, 0.11, 0.10], values=[0.4, 0.9, 0.2], pinned={0: 2}
            ... )
        """
        ids = all_spelled(arguments.as_list(items, "items"))
        categories = arguments.as_categories(categories, ids)
        length = arguments.as_length(length, ids)
        pins = arguments.as_pins(pinned, length, ids) if pinned is not None else {}
        given = None if scores is None else arguments.as_scores(scores, ids, pins)
        value = None if values is None else arguments.as_values(values, ids, pins)
        code, names, history = arguments.coded(categories, seen)
        if not length:
            return []
        surface = None if surface is None else spelled(surface)
        ranked = np.arange(len(ids)) if given is None else (-given).argsort(kind="stable")
        request = None
        if given is None or self._document.calibration is None:
            relevance = self._learned_relevance(ids, names, code, None if given is None else ranked)
            request = self._request(relevance, value, code, names, history, length)
        else:
            typical = ranked[(min(length, _CHECKED_SCORES) - 1) // 2]
            probability = self._calibrated(given, typical, surface, code, names, history)
            if probability is not None:
                relevance = probability * self._document.calibration.corrections.look_up(ids, names, code)
                request = self._request(relevance, value, code, names, history, length)
            elif value is not None:
                ranked = (-_times_value(given, value)).argsort(kind="stable")
        order = self._order(request, ranked, pins, surface, length)
        if len({ids[at] for at in order}) < length:
            ranked = _once_each(ids, ranked, pins)
            length = min(length, len(ranked))
            order = self._order(request, ranked, arguments.as_pins(pins, length, ids), surface, length)
        return order

    def _learned_relevance(
        self, items: list[str], names: list[str], code: np.ndarray, by_score: np.ndarray | None
    ) -> np.ndarray:
        """Scores that are not calibrated give only the order."""
        relevance = self._document.relevance.look_up(items, names, code)
        if by_score is not None:
            relevance[by_score] = np.sort(relevance)[::-1]
        return relevance

    def _calibrated(
        self,
        scores: np.ndarray,
        typical: int,
        surface: str | None,
        code: np.ndarray,
        names: list[str],
        seen: list[int],
    ) -> np.ndarray | None:
        """The click probabilities; None if the `typical` candidate's score is on another scale."""
        document = self._document
        assert document.calibration
        if surface is not None and surface in document.score_maps:
            if self._is_unknown(scores[typical], surface):
                return None
            scores = document.score_maps[surface].of(scores)
        if document.score_fatigue.rate:
            scores = document.score_fatigue.removed(scores, np.array(category_counts(names, seen))[code])
        if surface not in document.score_maps and self._is_unknown(scores[typical], None):
            return None
        return np.exp(np.interp(scores, document.calibration.scores, document.calibration.log_probabilities))

    def _is_unknown(self, score: float, surface: str | None) -> bool:
        known = self._score_ranges[surface]
        if not known.excludes(score):
            return False
        self._off_scale_requests += 1
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"A request's best scores are about {score:.3g}, but the re-ranker has learned a scale from "
                f"{known.low:.3g} to {known.high:.3g}, so it keeps the scores' order for such requests. "
                "Pass scores on the log's scale, or learn the re-ranker again.",
                RuntimeWarning,
                stacklevel=4,
            )
        return True

    def _request(
        self,
        relevance: np.ndarray,
        value: np.ndarray | None,
        code: np.ndarray,
        names: list[str],
        seen: list[int],
        length: int,
    ) -> Request:
        if value is None:
            return Request(relevance, code, names, seen, {})
        worth = relevance * value
        click_value = _mean_value(relevance, worth, length) if self._document.fatigue.exit_rate else 1.0
        return Request(worth, code, names, seen, {}, click_value)

    def _order(
        self,
        request: Request | None,
        ranked: np.ndarray,
        pins: dict[int, int],
        surface: str | None,
        length: int,
    ) -> list[int]:
        """The page, from the `ranked` candidates. Ties keep that order, and without a `request` all do."""
        if request is None:
            return given_order(ranked.tolist(), pins, length)
        document = self._document
        relevance, code, names, seen, _, click_value = request
        pins = {slot: int((ranked == candidate).argmax()) for slot, candidate in pins.items()}
        request = Request(relevance[ranked], code[ranked], names, seen, pins, click_value)
        page = document.page if surface is None else document.surfaces.get(surface, document.page)
        return ranked[best_order(request, document.fatigue, page, document.continuation, length)].tolist()


def _times_value(scores: np.ndarray, value: np.ndarray) -> np.ndarray:
    """What a ranker with values sorts by. Scores that can be negative are taken for logarithms."""
    is_logarithm = ((scores < 0) & (scores > -np.inf)).any()
    with np.errstate(divide="ignore", invalid="ignore"):
        priority = scores + np.log(value) if is_logarithm else scores * value
    return np.where(np.isnan(priority), -np.inf, priority)


def _once_each(items: list[str], ranked: np.ndarray, pins: dict[int, int]) -> np.ndarray:
    """The `ranked` candidates without an item's further offers. Its pinned offer counts as its first."""
    pinned = set(pins.values())
    offered = {items[at] for at in pinned}
    kept = []
    for at in ranked.tolist():
        if at in pinned or items[at] in MISSING or items[at] not in offered:
            kept.append(at)
            offered.add(items[at])
    return np.array(kept)


def _mean_value(relevance: np.ndarray, worth: np.ndarray, length: int) -> float:
    """The mean value of a click on the best candidates, which stands in for that of a click on later pages."""
    best = worth.argpartition(-length)[-length:]
    return sum(worth[best].tolist()) / (sum(relevance[best].tolist()) or 1)
