"""The contents of a reranker.json, parsed and validated."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from .scores import ScoreFatigue, ScoreMap, ScoreRange

FORMATS = (1, 2)
"""Format 2 adds `score_maps` and `score_fatigue`. A file that needs neither is written as format 1."""
TINY = 1e-30  # replaces a factor of 0, so that candidates are still ordered by relevance


def _numbers(values: Any, least: float = 0.0, most: float = math.inf) -> tuple[float, ...]:
    found = tuple(map(float, values))
    if not all(least <= value <= most and math.isfinite(value) for value in found):
        raise ValueError(f"it holds a number outside {least} to {most}")
    return found


def _by_name(values: Mapping[str, Any]) -> dict[str, float]:
    return dict(zip(values, _numbers(values.values()), strict=True))


def _curve(part: Mapping[str, Any], x: str, y: str) -> tuple[np.ndarray, np.ndarray]:
    knots, heights = (np.array(_numbers(part[name], -math.inf)) for name in (x, y))
    if len(knots) != len(heights) or len(knots) < 2 or (np.diff(knots) <= 0).any():
        raise ValueError(f"{x} must be two or more increasing numbers, with one value of {y} each")
    return knots, heights


def _score_maps(part: Mapping[str, Any]) -> dict[str, ScoreMap]:
    return {surface: ScoreMap(*_curve(each, "own", "common")) for surface, each in part.items()}


def _score_fatigue(part: Mapping[str, Any]) -> ScoreFatigue:
    return ScoreFatigue(_numbers([part["rate"]])[0], bool(part["is_factor"]))


def value_at(values: Sequence[float], at: int) -> float:
    """values[at], or the last value if `at` is beyond the end."""
    return values[at] if at < len(values) else values[-1]


class Table(NamedTuple):
    """A value for each item, which falls back to its category's value and then to the default."""

    items: dict[str, float]
    categories: dict[str, float]
    default: float

    @classmethod
    def of(cls, part: Mapping[str, Any]) -> Table:
        return cls(_by_name(part["items"]), _by_name(part["categories"]), *_numbers([part["default"]]))

    def look_up(self, items: list[str], names: list[str], code: np.ndarray) -> np.ndarray:
        of_category = np.array([self.categories.get(name, self.default) for name in names])[code]
        return np.fromiter(map(self.items.get, items, of_category.tolist()), float, len(items))


class Page(NamedTuple):
    """The parameters of one surface's pages."""

    attention: tuple[float, ...]  # position bias, by slot
    later_clicks: float  # the expected clicks on the session's later pages

    @classmethod
    def of(cls, part: Mapping[str, Any]) -> Page:
        attention = _numbers(part["attention"], TINY)
        if not attention:
            raise ValueError("attention is empty")
        return cls(attention, *_numbers([part["later_clicks"]]))


class Fatigue(NamedTuple):
    """f by same-category count, its power by category, the recency factors, and the exit fatigue rate."""

    discount: tuple[float, ...]
    powers: dict[str, float]
    recent: tuple[float, ...]
    exit_rate: float

    @classmethod
    def of(cls, part: Mapping[str, Any]) -> Fatigue:
        discount = tuple(max(each, TINY) for each in _numbers(part["discount"], most=1)) or (1.0,)
        recent = tuple(max(each, TINY) for each in _numbers(part["recent"], most=1))
        return cls(discount, _by_name(part["powers"]), recent, *_numbers([part["exit_rate"]]))

    def by_count(self, category: str, category_count: int) -> float:
        """The category's fatigue discount at this same-category count."""
        return max(value_at(self.discount, category_count) ** self.powers.get(category, 1.0), TINY)


class Calibration(NamedTuple):
    """A piecewise linear map from score to log click probability, with corrections by item or category."""

    scores: np.ndarray
    log_probabilities: np.ndarray
    corrections: Table

    @classmethod
    def of(cls, part: Mapping[str, Any]) -> Calibration:
        return cls(*_curve(part, "scores", "log_chances"), Table.of(part["corrections"]))


class Document(NamedTuple):
    calibration: Calibration | None
    relevance: Table
    fatigue: Fatigue
    continuation: float  # the probability of continuing from one slot to the next
    page: Page
    surfaces: dict[str, Page]
    score_maps: Mapping[str, ScoreMap] = {}  # by surface
    score_fatigue: ScoreFatigue = ScoreFatigue()

    @classmethod
    def of(cls, document: Mapping[str, Any]) -> Document:
        keys = set(document) if isinstance(document, Mapping) else set()
        is_world = {"g", "q"} <= keys
        if "format" in keys and document["format"] not in FORMATS and not is_world:
            raise InputError(
                f"format: is {document['format']!r}, and this version reads up to {FORMATS[-1]}. "
                "Upgrade fadcm, or upgrade fadcm-serving if you serve with that"
            )
        if not {"format", "relevance", "fatigue"} <= keys:
            raise InputError("this is not a re-ranker: use the reranker.json in the folder of a run")
        readers: dict[str, Any] = {
            "calibration": lambda part: None if part is None else Calibration.of(part),
            "relevance": Table.of,
            "fatigue": Fatigue.of,
            "going_on": lambda part: _numbers([part], most=1)[0],
            "page": Page.of,
            "surfaces": lambda part: {name: Page.of(page) for name, page in part.items()},
        }
        if document["format"] == 2:
            readers |= {"score_maps": _score_maps, "score_fatigue": _score_fatigue}
        parts = {}
        for name, read in readers.items():
            try:
                parts[name] = read(document[name])
            except KeyError as error:
                raise InputError(f"{name}: the key {error} is missing") from None
            except (AttributeError, TypeError, ValueError) as error:
                raise InputError(f"{name}: {error}") from None
        return cls(continuation=parts.pop("going_on"), **parts)

    def digest(self) -> str:
        """A hash of all that decides an order."""
        text = json.dumps(self, sort_keys=True, default=np.ndarray.tolist)
        return hashlib.sha256(text.encode()).hexdigest()[:12]

    def score_ranges(self) -> dict[str | None, ScoreRange]:
        """For each surface with a scale of its own, and under None for the common scale."""
        knots: dict[str | None, np.ndarray] = {name: each.own for name, each in self.score_maps.items()}
        if self.calibration:
            knots[None] = self.calibration.scores
        return {surface: ScoreRange.around(each) for surface, each in knots.items()}
