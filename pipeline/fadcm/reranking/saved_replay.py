"""A run's requests with its reward model's predictions, kept so that later re-rankers can be measured on them."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from fadcm._files import replacing
from fadcm.reranking.candidates import Candidates
from fadcm.reranking.expected_clicks import ExpectedClicks
from fadcm.reranking.replay import Texts, by_reranker, replay
from fadcm.serving.reranker import Reranker
from fadcm.serving.scores import ScoreFatigue, ScoreMap
from fadcm.sessions.sample import within_budget
from fadcm.sessions.visits import spread

FORMAT = 1
_PAGES = 1500  # two files differ on few of them, so their difference is precise to about a tenth of a point


@dataclass(frozen=True)
class SavedReplay:
    """It holds item ids and categories, and nothing that names a user."""

    model: ExpectedClicks
    texts: Texts
    has_scores: bool
    has_values: bool
    maps: Mapping[int, ScoreMap]  # by surface. These two have been applied to the candidates' scores
    fatigue: ScoreFatigue

    def with_fewer_pages(self) -> SavedReplay:
        candidates = self.model.candidates
        session = spread(np.arange(len(candidates.session_pages) - 1), candidates.session_pages)
        is_free = candidates.is_free & within_budget(session, _PAGES, int(candidates.is_free.sum()))
        return replace(self, model=replace(self.model, candidates=replace(candidates, is_free=is_free)))

    def _as_logged(self, scores: np.ndarray, category_count: np.ndarray, surface: int) -> np.ndarray:
        scores = self.fatigue.restored(scores, category_count)
        return ScoreMap(*self.maps[surface][::-1]).of(scores) if surface in self.maps else scores

    def lift(self, document: Mapping[str, Any]) -> float:
        """A re-ranker's lift over the logged pages, if it gets the scores that a service would have given it."""
        candidates = self.model.candidates
        as_logged = self._as_logged if self.maps or self.fatigue.rate else None
        policy = by_reranker(
            Reranker(document), candidates, self.texts, self.has_scores, self.has_values, as_logged
        )
        return self.model.lift(replay(candidates, policy))

    def save(self, path: Path) -> None:
        index: dict[str, int] = {}
        arrays = {
            "text": np.array([index.setdefault(item, len(index)) for item in self.texts.items.tolist()])
        }
        for part in (self.model, self.model.candidates):
            arrays |= {
                each.name: getattr(part, each.name) for each in fields(part) if each.name != "candidates"
            }
        for name in ("relevance", "click_value"):
            arrays[name] = arrays[name].astype(np.float32)
        header = {
            "format": FORMAT,
            "items": list(index),
            "categories": self.texts.categories.tolist(),
            "surfaces": list(self.texts.surfaces),
            "has_scores": self.has_scores,
            "has_values": self.has_values,
            "maps": {surface: [each.tolist() for each in found] for surface, found in self.maps.items()},
            "fatigue": self.fatigue,
        }
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        with replacing(path) as file:
            np.savez_compressed(file, allow_pickle=False, **arrays)

    @classmethod
    def load(cls, path: Path) -> SavedReplay | None:
        """None if the file is missing, damaged or of a later format."""
        try:
            with np.load(path, allow_pickle=False) as stored:
                arrays = {name: array if array.ndim else array.item() for name, array in stored.items()}
        except (FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile, zlib.error):
            return None
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT:
            return None
        arrays["candidates"] = Candidates(**{each.name: arrays[each.name] for each in fields(Candidates)})
        arrays["relevance"] = arrays["relevance"].astype(float)
        items, categories = (np.array(header[name], object) for name in ("items", "categories"))
        return cls(
            model=ExpectedClicks(**{each.name: arrays[each.name] for each in fields(ExpectedClicks)}),
            texts=Texts(items[arrays["text"]], categories, header["surfaces"]),
            has_scores=header["has_scores"],
            has_values=header["has_values"],
            maps={int(surface): ScoreMap(*map(np.array, found)) for surface, found in header["maps"].items()},
            fatigue=ScoreFatigue(*header["fatigue"]),
        )
