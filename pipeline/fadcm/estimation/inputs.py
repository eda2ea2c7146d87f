"""The inputs to estimation and to the stages after it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from fadcm.decision.evidence import DataQuality, LogTraits
from fadcm.estimation.scoring import Scoring
from fadcm.sessions.candidates import CandidateTables
from fadcm.sessions.passes import Sampled, Sessions
from fadcm.sessions.sample import Sample
from fadcm.settings import Settings


@dataclass(frozen=True)
class Inputs:
    sessions: Sessions  # sums over all users
    sampled: Sampled  # the impressions of some users
    surface_names: tuple[str, ...]  # by the sample's numbers
    catalogue_sums: pl.DataFrame  # over all users
    sum_catalogue: Callable[[pl.DataFrame], pl.DataFrame]  # gives those for another table of items
    quality: DataQuality
    traits: LogTraits
    scoring: Scoring
    candidates: CandidateTables | None
    groupings: Mapping[str, np.ndarray]  # by column: the group of each item of the sample
    synthetic: bool
    settings: Settings
    threads: int

    @property
    def sample(self) -> Sample:
        return self.sampled.sample
