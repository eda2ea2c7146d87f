"""Surfaces: placements, tabs or devices, each with its own click rate, next-page odds and page sizes.

A simulated session stays on one surface. `step` treats each pair of a surface and a latent user class as a
separate class.
"""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
import scipy.sparse
from pydantic import AfterValidator

from fadcm.model.step import UserArrays, tilted
from fadcm.model.terms.cells import Cells
from fadcm.model.terms.term import (
    Extent,
    Factor,
    Fitted,
    Input,
    Keys,
    Part,
    Probability,
    Term,
    require_sum_to_one,
    rounded,
)


def _are_all_pages(shares: tuple[float, ...]) -> tuple[float, ...]:
    require_sum_to_one(shares)
    return shares


class Surface(Part):
    """A surface. `clicks` multiplies the click probability, and `stay` the odds of loading the next page."""

    name: str
    share: Probability  # of the sessions
    clicks: Factor = 1.0
    stay: Factor = 1.0
    sizes: Annotated[
        tuple[Probability, ...], AfterValidator(_are_all_pages)
    ] = ()  # a share for each page size


def _make_up_all_sessions(surfaces: tuple[Surface, ...]) -> tuple[Surface, ...]:
    require_sum_to_one([surface.share for surface in surfaces])
    return surfaces


Surfaces = Annotated[tuple[Surface, ...], AfterValidator(_make_up_all_sessions)]


def require_known_sizes(keys: Keys) -> None:
    count = len(keys.pages.sizes) if keys.pages else 1
    for surface in keys.surfaces:
        if surface.sizes and len(surface.sizes) != count:
            raise ValueError(f"surfaces: {surface.name!r} needs a share for each of the {count} page sizes")


def across_surfaces(user: UserArrays, surfaces: tuple[Surface, ...]) -> UserArrays:
    """Repeat the latent user classes for each surface: all on the first, then on the second, and so on."""
    if not surfaces:
        return user
    shares = np.array([surface.share for surface in surfaces], float)
    sizes = np.array([surface.sizes or user.size_share[0] for surface in surfaces], float)
    return user._replace(
        class_share=np.outer(shares / shares.sum(), user.class_share).ravel(),
        click_odds=np.tile(user.click_odds, len(surfaces)),
        surface_bias=np.outer([surface.clicks for surface in surfaces], user.surface_bias).ravel(),
        size_share=np.repeat(sizes / sizes.sum(1, keepdims=True), len(user.class_share), axis=0),
        next_page=np.concatenate([tilted(user.next_page, surface.stay) for surface in surfaces]),
        within=np.tile(user.within, (len(surfaces), 1)),
    )


def _contrasts(cells: Cells) -> np.ndarray:
    """Contrasts (surfaces, parameters), centred so that relevance refers to the log's average surface."""
    count = len(cells.surfaces)
    share = np.bincount(cells.counts["surface"], cells.rows, count) / cells.rows.sum()
    return (np.eye(count) - share)[:, 1:]


def click_levels(cells: Cells, theta: np.ndarray) -> np.ndarray:
    """Each surface's multiplier of the click probability."""
    return np.exp(_contrasts(cells) @ theta)


class ClicksBySurface(Term):
    """Each surface's click rate. Every fit of a log with several surfaces includes this term."""

    name = "clicks by surface"
    acts_on = Input.POSITION_BIAS
    reads = ("surface",)

    def arrays(self, keys: Keys, extent: Extent) -> dict[str, Any]:
        return {"surface_bias": np.ones(len(keys.kinds) or 1)}

    def columns(self, cells: Cells) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(_contrasts(cells)[cells.counts["surface"]])

    def write(self, fitted: Fitted, world: dict[str, Any]) -> None:
        names = fitted.cells.surfaces
        clicks = click_levels(fitted.cells, fitted.blocks[self.name])
        stay = np.exp(np.append(0, fitted.blocks.get(NEXT_PAGE_BY_SURFACE.name, np.zeros(len(names) - 1))))
        sizes = [each.size for each in world["pages"]["sizes"]] if "pages" in world else []
        world["surfaces"] = tuple(
            Surface(
                name=names[at],
                share=float(fitted.surface_shares[at]),
                clicks=rounded(clicks[at]),
                stay=rounded(stay[at]),
                sizes=_size_shares(fitted.page_sizes[at], sizes),
            )
            for at in np.flatnonzero(fitted.surface_shares)
        )


def _size_shares(pages: dict[int, int], sizes: list[int]) -> tuple[float, ...]:
    counts = [pages.get(size, 0) for size in sizes]
    if len(sizes) < 2 or not any(counts):
        return ()
    return tuple(count / sum(counts) for count in counts)


class NextPageBySurface(Term):
    """Each surface's odds of loading the next page, relative to the most common surface."""

    name = "turning by surface"
    acts_on = Input.NEXT_PAGE
    replaces_g_and_q = True

    def columns(self, cells: Cells) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(np.eye(len(cells.surfaces))[cells.pages.surface, 1:])


CLICKS_BY_SURFACE = ClicksBySurface()
NEXT_PAGE_BY_SURFACE = NextPageBySurface()
