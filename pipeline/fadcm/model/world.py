"""A world: everything that the simulator knows and a policy must learn."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from fadcm._files import write_json
from fadcm.errors import InputError
from fadcm.model.ranking import optimal_sequence
from fadcm.model.reward import checked, click_probabilities
from fadcm.model.truth import Truth, extended
from fadcm.model.user import simulate

FORMAT = 1
Probability = Annotated[float, Field(ge=0, le=1, strict=True, allow_inf_nan=False)]


class Item(BaseModel):
    """An item, and its chance of a click when it is the first of its category."""

    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)

    id: str
    category: str
    relevance: Probability


class World(BaseModel):
    """A fatigue-aware DCM. Sequences are lists of indices into `items`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    g: Probability
    q: Probability
    discount: tuple[Probability, ...] = Field(min_length=1)
    max_length: Annotated[int, Field(ge=1, strict=True)] | None = None
    synthetic: bool = False
    items: tuple[Item, ...] = Field(min_length=1)

    @field_validator("discount")
    @classmethod
    def _falls_from_one(cls, discount: tuple[float, ...]) -> tuple[float, ...]:
        if discount[0] != 1:
            raise ValueError(f"must start at 1, not {discount[0]}")
        for depth, (before, after) in enumerate(pairwise(discount), 1):
            if after > before:
                raise ValueError(f"must never rise, but discount[{depth}] = {after} follows {before}")
        return discount

    @field_validator("items")
    @classmethod
    def _have_distinct_ids(cls, items: tuple[Item, ...]) -> tuple[Item, ...]:
        name, count = Counter(item.id for item in items).most_common(1)[0]
        if count > 1:
            raise ValueError(f"the id {name!r} appears {count} times")
        return items

    @classmethod
    def load(cls, path: Path | str) -> Self:
        """Read a world file. Raises InputError, naming the field at fault."""
        try:
            document = json.loads(Path(path).read_bytes())
        except OSError as error:
            raise InputError(f"{path}: cannot read the world: {error.strerror}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: a world must be valid JSON: {error}") from None
        if not isinstance(document, dict):
            raise InputError(f"{path}: a world is a JSON object with g, q, discount and items")
        if (found := document.pop("format", FORMAT)) != FORMAT:
            raise InputError(f"{path}: format: is {found!r}, and this fadcm reads {FORMAT}. Upgrade fadcm")
        try:
            return cls.model_validate(document)
        except ValidationError as error:
            raise InputError(f"{path}: {_describe(error.errors()[0])}") from None

    def save(self, path: Path | str) -> None:
        write_json(Path(path), {"format": FORMAT, **self.model_dump()})

    def click_probabilities(self, sequence: Sequence[int]) -> np.ndarray:
        """P_i(S) for each place in the sequence."""
        truth = self._truth()
        return click_probabilities(truth, checked(sequence, len(self.items), truth.length))

    def expected_reward(self, sequence: Sequence[int]) -> float:
        """E[R(S)]: the expected clicks of one user."""
        return float(self.click_probabilities(sequence).sum())

    def optimal_sequence(self) -> list[int]:
        """S*, by Algorithm 1."""
        return optimal_sequence(self._truth()).tolist()

    def simulate(self, sequence: Sequence[int], seed: int = 0, user: int = 0) -> np.ndarray:
        """One user's clicks on the items that they saw: as many flags as they stayed for."""
        truth = self._truth()
        return simulate(truth, checked(sequence, len(self.items), truth.length), np.uint64(seed), user)

    def _truth(self) -> Truth:
        count = len(self.items)
        _, category = np.unique([item.category for item in self.items], return_inverse=True)
        return Truth(
            g=float(self.g),
            q=float(self.q),
            relevance=np.array([item.relevance for item in self.items], dtype=np.float64),
            category=category.astype(np.uint32),
            discount=extended(self.discount, count),
            length=min(self.max_length or count, count),
        )


def _describe(problem: Any) -> str:
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
    cause = problem["msg"].removeprefix("Value error, ").replace("tuple", "list").replace("Tuple", "List")
    if problem["type"] == "extra_forbidden":
        cause = "no such field"
    elif not isinstance(problem["input"], dict | list):
        cause += f", not {problem['input']!r}"
    return f"{field.lstrip('.')}: {cause}"
