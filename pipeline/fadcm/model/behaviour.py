"""How users behave, whatever the items: the paper's g, q and f, and the terms that real logs need."""

from __future__ import annotations

from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

Probability = Annotated[float, Field(ge=0, le=1, strict=True, allow_inf_nan=False)]
Factor = Annotated[float, Field(gt=0, le=1e9, strict=True, allow_inf_nan=False)]
LARGEST_PAGE = 10_000
_BEYOND_THE_PAPER = ("attention", "exit_fatigue_rate", "kinds", "pages")


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class Kind(_Part):
    """A kind of user. `clicks` multiplies the odds of a click, and `stay` the odds of going on."""

    share: Probability
    clicks: Factor = 1.0
    stay: Factor = 1.0


class PageSize(_Part):
    """`stay` multiplies the odds of turning a page of this size."""

    size: Annotated[int, Field(ge=1, le=LARGEST_PAGE, strict=True)]
    share: Probability
    stay: Factor = 1.0


def _require_a_whole(parts: tuple[Kind, ...] | tuple[PageSize, ...]) -> None:
    if parts and abs((total := sum(part.share for part in parts)) - 1) > 1e-6:
        raise ValueError(f"the shares must add up to 1, not {total:g}")


class Pages(_Part):
    """The list is served in pages, each of a size drawn anew. The last value of a tuple holds on."""

    sizes: tuple[PageSize, ...] = Field(min_length=1)
    turn_after_click: tuple[Probability, ...] = Field(min_length=1)  # by page number
    turn_after_none: tuple[Probability, ...] = Field(min_length=1)
    attention: tuple[Factor, ...] = Field((1.0,), min_length=1)  # by slot on the page
    g_examined: Probability | None = None  # None where every page is read to its end
    q_examined: Probability | None = None

    @field_validator("sizes")
    @classmethod
    def _rise(cls, sizes: tuple[PageSize, ...]) -> tuple[PageSize, ...]:
        _require_a_whole(sizes)
        if any(one.size >= other.size for one, other in pairwise(sizes)):
            raise ValueError("must be listed once each, from small to large")
        return sizes

    @model_validator(mode="after")
    def _has_both_or_neither(self) -> Self:
        if (self.g_examined is None) != (self.q_examined is None):
            raise ValueError("give both g_examined and q_examined, or neither")
        return self


class Behaviour(_Part):
    """With the last four at their defaults, this is the paper's user. `pages` takes the place of g and q."""

    g: Probability
    q: Probability
    discount: tuple[Probability, ...] = Field(min_length=1)
    attention: tuple[Factor, ...] = ()  # by the number of items on earlier pages
    exit_fatigue_rate: Annotated[float, Field(ge=0, strict=True, allow_inf_nan=False)] = 0.0
    kinds: tuple[Kind, ...] = ()
    pages: Pages | None = None

    @field_validator("discount")
    @classmethod
    def _falls_from_one(cls, discount: tuple[float, ...]) -> tuple[float, ...]:
        if discount[0] != 1:
            raise ValueError(f"must start at 1, not {discount[0]}")
        for depth, (before, after) in enumerate(pairwise(discount), 1):
            if after > before:
                raise ValueError(f"must never rise, but discount[{depth}] = {after} follows {before}")
        return discount

    @field_validator("kinds")
    @classmethod
    def _make_up_all_users(cls, kinds: tuple[Kind, ...]) -> tuple[Kind, ...]:
        _require_a_whole(kinds)
        return kinds

    @model_serializer(mode="wrap")
    def _without_unused_terms(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {
            name: value for name, value in serialize(self).items() if value or name not in _BEYOND_THE_PAPER
        }

    @property
    def _is_papers(self) -> bool:
        return not any(getattr(self, name) for name in _BEYOND_THE_PAPER)
