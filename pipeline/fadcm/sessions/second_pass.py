"""The second pass, over the sampled users only: builds their sessions and per-impression features."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from fadcm._arrays import numbered, starts
from fadcm.model.history import counts_and_matches
from fadcm.reading.times import DAY
from fadcm.sessions.category_counts import capped, prior_exposures_of, standing_of, stay_classes
from fadcm.sessions.cutting import Cutting, Stretch
from fadcm.sessions.impressions import impressions_of
from fadcm.sessions.pages import visits_of
from fadcm.sessions.sample import Sample, as_scores, as_values, fold_of, is_sampled
from fadcm.sessions.visits import Visits, ranks, spread
from fadcm.store.parts import Bucket

_MOST_SURFACES = 8  # with their own effect; the exact reward's cost is latent user classes times surfaces
_RARE_SURFACE = 0.01  # of the impressions


@dataclass(frozen=True)
class SampleJob:
    window: Stretch
    bucket: Bucket
    cutting: Cutting
    outliers: list[int]  # users to exclude
    share: float  # of the users
    needs_shuffle: bool  # also exclude users with no randomized row


def sampled_visits(job: SampleJob) -> Visits:
    rows, _ = job.window.rows(job.bucket)
    user = rows["user"].to_numpy()
    rows = rows.filter(is_sampled(user, job.share) & ~np.isin(user, job.outliers))
    if job.needs_shuffle and not rows.is_empty():
        rows = rows.filter(pl.col("randomized").any().over("user"))
    return visits_of(impressions_of(rows), job.cutting)


def codes_of(items: np.ndarray, codes: pl.DataFrame) -> np.ndarray:
    """Look up category codes, 0 for none. `codes` is sorted by item, and may be too long for a cheap join."""
    known = codes["item"].to_numpy()
    code = codes["code"].to_numpy()
    if not len(known):
        return np.zeros(len(items), np.int32)
    indexes = np.searchsorted(known, items).clip(max=len(known) - 1)
    return np.where(known[indexes] == items, code[indexes], 0)


def described(visits: Visits, codes: pl.DataFrame, cutting: Cutting, treatment: list[int]) -> Sample:
    """Compute the features of a bucket's impressions.

    Users, items and surfaces keep their keys until `in_one`. `treatment` has that arm's key, if there is one.
    """
    users = visits.user_rows
    sessions = visits.session_rows
    pages = visits.page_rows
    keys, item = numbered(visits.item)
    category = codes_of(keys, codes).take(item)
    prior_exposures, is_fresh, to_first_exposure = prior_exposures_of(visits)
    session_age = ((cutting.known_until - visits.time[visits.pages[:-1]]) // 10**6).clip(-(2**30), 2**30)
    return Sample(
        user=spread(visits.user, users),
        fold=spread(fold_of(visits.user), users),
        item=visits.item,
        category=category,
        click=visits.click,
        begins_page=ranks(pages) == 0,
        begins_session=ranks(sessions) == 0,
        is_censored=spread(visits.time > cutting.known_until, pages),
        session_age=spread(session_age.astype(np.int32), sessions),
        surface=visits.column("surface"),
        is_randomized=visits.column("randomized"),
        score=as_scores(visits.column("score")),
        value=as_values(visits.column("value")),
        is_pinned=visits.column("pinned"),
        is_treated=np.isin(visits.column("arm"), treatment),
        matches=counts_and_matches(sessions, category)[1],
        age=spread(capped((cutting.log_end - visits.time) // DAY), pages),
        stay=spread(stay_classes(visits), sessions),
        prior_exposures=prior_exposures,
        is_fresh=is_fresh,
        to_first_exposure=to_first_exposure,
        **standing_of(visits, category)._asdict(),
    )


def _numbered_surfaces(surface: np.ndarray) -> tuple[np.ndarray, list[int | None]]:
    """Encode surfaces by frequency, and return the key of each code. None is the pooled rare surfaces."""
    distinct, counts = np.unique(surface, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    own = max(1, int((counts[order[:_MOST_SURFACES]] >= _RARE_SURFACE * len(surface)).sum()))
    keys = distinct[order].tolist()
    if len(keys) > own + 1:
        keys = [*keys[:own], None]
    number = np.full(len(surface), len(keys) - 1, np.uint8)
    for at, key in enumerate(keys[:-1]):
        number[surface == key] = at
    return number, keys


def in_one(parts: list[Sample]) -> tuple[Sample, np.ndarray, list[int | None]]:
    """Concatenate partial samples, and return the result with its item keys and surface keys.

    Rows are sorted by user, so the order does not depend on the buckets. `parts` is emptied, so that each
    column is freed as soon as it is joined.
    """
    users = np.concatenate([part.user for part in parts])
    order = np.argsort(users, kind="stable")
    columns = list(zip(*parts, strict=True))
    parts.clear()
    sample = Sample._make(np.concatenate(columns.pop(0)).take(order) for _ in Sample._fields)
    item_keys, item = numbered(sample.item)
    surface, surface_keys = _numbered_surfaces(sample.surface)
    known_ages = sample.session_age[~sample.is_censored]
    sample = sample._replace(
        user=np.cumsum(starts(sample.user), dtype=np.int32) - 1,
        item=item,
        surface=surface,
        session_age=sample.session_age - (known_ages.min() if len(known_ages) else 0),
    )
    return sample, item_keys, surface_keys
