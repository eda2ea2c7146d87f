"""`Reranker`: validates a request's candidates, estimates their relevance, and returns their order."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from fadcm.errors import InputError
from fadcm.serving import arguments
from fadcm.serving.document import Document
from fadcm.serving.ordering import Request, best_order, category_counts


class Reranker:
    """Reorders a request's candidates for the most expected clicks or value, taking fatigue into account.

    `fadcm.estimate` and `fadcm.run` learn one, and write it as reranker.json in the run's folder. Open that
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

    @classmethod
    def load(cls, path: Path | str) -> Self:
        """Read a re-ranker from a file.

        Args:
            path: The reranker.json in a run's folder.

        Returns:
            The re-ranker.

        Raises:
            InputError: The file cannot be read or is not a valid re-ranker. The message says what is wrong.

        Example:
            >>> import fadcm
            >>> reranker = fadcm.Reranker.load("fadcm-out/latest/reranker.json")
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
        items: Iterable[str],
        categories: Iterable[str | None],
        scores: Sequence[float] | np.ndarray | None = None,
        seen: Iterable[str | None] | None = (),
        length: int | None = None,
        surface: str | None = None,
        values: Sequence[float] | np.ndarray | None = None,
        pinned: Mapping[int, int] | None = None,
    ) -> list[int]:
        """Order one request's candidates.

        Args:
            items: The candidates' ids, which are compared with the log's as text.
            categories: Each candidate's category. One with None or "" has no fatigue.
            scores: Your ranker's score for each candidate, on the same scale as in the log. If the log had no
                scores, only their order is used. Without scores, the relevance learned from the log is used.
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
            >>> reranker = fadcm.Reranker.load("fadcm-out/latest/reranker.json")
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
        ids = list(map(str, arguments.as_list(items, "items")))
        categories = arguments.as_categories(categories, ids)
        length = arguments.as_length(length, ids)
        pins = arguments.as_pins(pinned, length, ids) if pinned is not None else {}
        given = None if scores is None else arguments.as_scores(scores, ids, pins)
        value = None if values is None else arguments.as_values(values, ids, pins)
        code, names, history = arguments.coded(categories, seen)
        if not length:
            return []
        document = self._document
        surface = None if surface is None else str(surface)
        by_score = np.arange(len(ids)) if given is None else (-given).argsort(kind="stable")
        request = Request(np.empty(0), code, names, history, pins)
        relevance = self._relevance_of(ids, request, given, by_score, surface)
        click_value = 1.0
        if value is not None:
            if document.fatigue.exit_rate:
                click_value = _mean_value(relevance, value, length)
            relevance = relevance * value
        pins = {slot: int((by_score == candidate).argmax()) for slot, candidate in pins.items()}
        request = Request(relevance[by_score], code[by_score], names, history, pins, click_value)
        page = document.page if surface is None else document.surfaces.get(surface, document.page)
        return by_score[best_order(request, document.fatigue, page, document.continuation, length)].tolist()

    def _relevance_of(
        self,
        items: list[str],
        request: Request,
        scores: np.ndarray | None,
        by_score: np.ndarray,
        surface: str | None,
    ) -> np.ndarray:
        document = self._document
        if scores is not None and (calibration := document.calibration):
            if surface is not None and surface in document.score_maps:
                scores = document.score_maps[surface].of(scores)
            if document.score_fatigue.rate:
                scores = document.score_fatigue.removed(
                    scores, np.array(category_counts(request))[request.code]
                )
            probability = np.exp(np.interp(scores, calibration.scores, calibration.log_probabilities))
            return probability * calibration.corrections.look_up(items, request.names, request.code)
        relevance = document.relevance.look_up(items, request.names, request.code)
        if scores is not None:  # the scores are not calibrated, so only their order is used
            relevance[by_score] = np.sort(relevance)[::-1]
        return relevance


def _mean_value(relevance: np.ndarray, value: np.ndarray, length: int) -> float:
    """The mean value of a click on the best candidates, which stands in for that of a click on later pages."""
    best = (relevance * value).argpartition(-length)[-length:]
    return float(relevance[best].dot(value[best]) / (relevance[best].sum() or 1))
