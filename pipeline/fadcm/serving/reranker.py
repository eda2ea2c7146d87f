"""`Reranker`: validates a request's candidates, estimates their relevance, and returns their order."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np

from fadcm.errors import InputError
from fadcm.serving.document import Document
from fadcm.serving.ordering import Request, best_order

_NO_CATEGORY = (None, "")


def _as_list(values: Any, what: str) -> list[Any]:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a list, not {values!r:.60}")
    return values.tolist() if isinstance(values, np.ndarray) else list(values)


def _as_scores(scores: Any, items: list[str]) -> np.ndarray:
    try:
        found = np.asarray(scores, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"scores must be a list of numbers, not {scores!r:.60}") from None
    if found.shape != (len(items),):
        given = f"{len(found)} scores" if found.ndim == 1 else f"scores of shape {found.shape}"
        raise InputError(f"there are {len(items)} items but {given}; their lengths must be equal")
    if np.isnan(found).any():
        at = int(np.isnan(found).argmax())
        raise InputError(f"the score of item {items[at]!r}, at index {at}, is NaN")
    return found


def _coded(categories: list[Any], seen: list[Any]) -> tuple[np.ndarray, list[str], list[int]]:
    """Encode the categories as integers: the candidates' codes, the codes' names, and the codes of `seen`.

    An item without a category gets a category of its own.
    """
    keys: list[Any] = categories
    if set(map(type, categories)) != {str} or "" in categories:
        keys = [at if name in _NO_CATEGORY else str(name) for at, name in enumerate(categories)]
    codes = {key: code for code, key in enumerate(dict.fromkeys(keys))}
    names = [key if isinstance(key, str) else "" for key in codes]
    history = [-1 if name is None else codes.get(str(name), -1) for name in seen]
    return np.array(list(map(codes.__getitem__, keys)), np.intp), names, history


class Reranker:
    """Reorders a request's candidates for the most expected clicks, taking fatigue into account.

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

        Returns:
            Indices into the candidates, in the order to show them: `length` of them, or all if there are
                fewer.

        Raises:
            InputError: The lists differ in length, a score is NaN, or `length` is negative or not an integer.

        Example:
            >>> import fadcm
            >>> reranker = fadcm.Reranker.load("fadcm-out/latest/reranker.json")
            >>> items = ["boots", "sandals", "cap"]
            >>> order = reranker.rerank(
            ...     items, ["shoes", "shoes", "hats"], scores=[0.12, 0.11, 0.10], seen=["shoes"], length=2
            ... )
            >>> page = [items[index] for index in order]
        """
        ids = list(map(str, _as_list(items, "items")))
        categories = _as_list(categories, "categories")
        if len(categories) != len(ids):
            raise InputError(
                f"there are {len(ids)} items but {len(categories)} categories; their lengths must be equal"
            )
        given = None if scores is None else _as_scores(scores, ids)
        if length is not None and (not isinstance(length, Integral) or length < 0):
            raise InputError(f"length must be a whole number from 0 up, not {length!r}")
        length = len(ids) if length is None else min(int(length), len(ids))
        code, names, history = _coded(categories, _as_list(() if seen is None else seen, "seen"))
        if not length:
            return []
        by_score = np.arange(len(ids)) if given is None else np.argsort(-given, kind="stable")
        relevance = self._relevance_of(ids, names, code, given, by_score)
        request = Request(relevance[by_score], code[by_score], names, history)
        document = self._document
        page = document.page if surface is None else document.surfaces.get(str(surface), document.page)
        return by_score[best_order(request, document.fatigue, page, document.continuation, length)].tolist()

    def _relevance_of(
        self,
        items: list[str],
        names: list[str],
        code: np.ndarray,
        scores: np.ndarray | None,
        by_score: np.ndarray,
    ) -> np.ndarray:
        if scores is not None and (calibration := self._document.calibration):
            probability = np.exp(np.interp(scores, calibration.scores, calibration.log_probabilities))
            return probability * calibration.corrections.look_up(items, names, code)
        relevance = self._document.relevance.look_up(items, names, code)
        if scores is not None:  # the scores are not calibrated, so only their order is used
            relevance[by_score] = np.sort(relevance)[::-1]
        return relevance
