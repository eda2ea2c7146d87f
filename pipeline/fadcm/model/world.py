"""`World`: the simulator's parameters, which a policy has to learn."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from fadcm._files import write_json
from fadcm.errors import InputError
from fadcm.model.arrays import WorldArrays, arrays_of
from fadcm.model.behaviour import FORMAT_OF_KEY, Behaviour
from fadcm.model.optimum import optimal_sequence
from fadcm.model.request import catalogue_request
from fadcm.model.reward import checked, click_probabilities
from fadcm.model.terms.term import Probability
from fadcm.model.user import simulate

NEWEST_FORMAT = max(FORMAT_OF_KEY.values())


class Item(BaseModel):
    """An item in the catalogue of a `World`.

    Attributes:
        id: The item's name, unique within its world.
        category: Its category. Users tire of repeated items of one category.
        relevance: The paper's u: the probability of a click if the item is examined and is the first of its
            category in the session.

    Example:
        >>> import fadcm
        >>> fadcm.Item(id="a", category="shoes", relevance=0.09)
        Item(id='a', category='shoes', relevance=0.09)
    """

    model_config = ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)

    id: str
    category: str
    relevance: Probability


class World(Behaviour):
    """A simulator of users: a fatigue-aware dependent click model (DCM) and a catalogue of items.

    A user examines a list from the top, and clicks an item with probability relevance · f(h), where the
    same-category count h is the number of earlier items of its category. `g`, `q`, `discount` and `items`
    make the paper's model. The other terms are optional, and a fitted world has those that its log supports.

    A sequence is a list of distinct indices into `items`. In a list by position, slot, page number or count,
    the last value applies to all later ones. A world is immutable.

    Attributes:
        g: The probability of continuing to the next item after a click.
        q: The probability of continuing after a skip.
        discount: The fatigue discount f(h) for h = 0, 1, ... It starts at 1 and never increases.
        items: The catalogue, as `Item`s or as dicts of their fields.
        max_length: The longest list allowed, or None for no cap.
        synthetic: Whether the world comes from synthetic data. Reports then say so.
        attention: Position bias: multipliers of the click probability, by the number of items on earlier
            pages.
        exit_fatigue_rate: μ. Continuation after an item is multiplied by exp(-μh).
        kinds: Latent user classes. Each has a `share`, and odds ratios for `clicks` and for continuation
            (`stay`).
        pages: Serves the list in pages, and replaces g and q. It has the page `sizes`, the probabilities of
            loading the next page by page number (`turn_after_click`, `turn_after_none`), position bias by
            slot (`attention`), and `g_examined` and `q_examined` if users can leave within a page.
        surfaces: Placements, tabs or devices. Each has a `name`, a `share` of the sessions, a multiplier of
            `clicks`, an odds ratio for loading the next page (`stay`), and optionally its own shares of the
            page `sizes`.
        recent: Up to three multipliers of the click probability, which apply if the item one, two or three
            positions back is of the same category.
        category_fatigue: Fatigue by category. Each entry has a `category`, and the `power` to which f is
            raised for it.

    Example:
        >>> import fadcm
        >>> world = fadcm.World(
        ...     g=0.8,
        ...     q=0.5,
        ...     discount=[1, 0.5],
        ...     items=[
        ...         fadcm.Item(id="boots", category="shoes", relevance=0.4),
        ...         fadcm.Item(id="sandals", category="shoes", relevance=0.3),
        ...         fadcm.Item(id="cap", category="hats", relevance=0.2),
        ...     ],
        ... )
        >>> [world.items[index].id for index in world.optimal_sequence()]
        ['boots', 'cap', 'sandals']
    """

    max_length: Annotated[int, Field(ge=1, strict=True)] | None = None
    synthetic: bool = False
    items: tuple[Item, ...] = Field(min_length=1)

    @field_validator("items")
    @classmethod
    def _have_distinct_ids(cls, items: tuple[Item, ...]) -> tuple[Item, ...]:
        name, count = Counter(item.id for item in items).most_common(1)[0]
        if count > 1:
            raise ValueError(f"the id {name!r} appears {count} times")
        return items

    @classmethod
    def load(cls, path: Path | str) -> Self:
        """Read a world from a JSON file.

        Args:
            path: A file written by `save`, by hand, or by a run (in its `worlds` folder).

        Returns:
            The world.

        Raises:
            InputError: The file cannot be read or is not a valid world. The message names the field at fault.

        Example:
            >>> import fadcm
            >>> items = [fadcm.Item(id="a", category="shoes", relevance=0.4)]
            >>> fadcm.World(g=0.8, q=0.5, discount=[1], items=items).save("world.json")
            >>> fadcm.World.load("world.json").g
            0.8
        """
        try:
            document = json.loads(Path(path).read_bytes())
        except OSError as error:
            raise InputError(f"{path}: cannot read the world: {error.strerror}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path}: a world must be valid JSON: {error}") from None
        if not isinstance(document, dict):
            raise InputError(f"{path}: a world is a JSON object with g, q, discount and items")
        if (found := document.pop("format", 1)) not in range(1, NEWEST_FORMAT + 1):
            raise InputError(
                f"{path}: format: is {found!r}, and this fadcm reads 1 to {NEWEST_FORMAT}. Upgrade fadcm"
            )
        try:
            return cls.model_validate(document)
        except ValidationError as error:
            raise InputError(f"{path}: {_describe(error.errors()[0])}") from None

    def save(self, path: Path | str) -> None:
        """Write the world as JSON, in the oldest file format that can hold it.

        Args:
            path: The file to write. An existing file is replaced.

        Example:
            >>> import fadcm
            >>> items = [fadcm.Item(id="a", category="shoes", relevance=0.4)]
            >>> fadcm.World(g=0.8, q=0.5, discount=[1], items=items).save("world.json")
        """
        write_json(Path(path), {"format": self._format, **self.model_dump()})

    def click_probabilities(self, sequence: Sequence[int]) -> np.ndarray:
        """Compute the exact probability of a click at each position, the paper's P_i(S).

        Args:
            sequence: Distinct indices into `items`, in the order shown; at most `max_length` of them.

        Returns:
            One probability for each position. It accounts for users who leave before that position.

        Example:
            >>> import fadcm
            >>> items = [fadcm.Item(id=name, category="shoes", relevance=0.4) for name in "ab"]
            >>> world = fadcm.World(g=0.8, q=0.5, discount=[1, 0.5], items=items)
            >>> world.click_probabilities([0, 1]).round(3).tolist()
            [0.4, 0.124]
        """
        arrays = self._arrays()
        return click_probabilities(arrays, checked(sequence, len(self.items), arrays.length))

    def expected_reward(self, sequence: Sequence[int]) -> float:
        """Compute the exact expected clicks per session, the paper's E[R(S)].

        Args:
            sequence: Distinct indices into `items`, in the order shown; at most `max_length` of them.

        Returns:
            The sum of the sequence's `click_probabilities`.

        Example:
            >>> import fadcm
            >>> items = [fadcm.Item(id=name, category="shoes", relevance=0.4) for name in "ab"]
            >>> world = fadcm.World(g=0.8, q=0.5, discount=[1, 0.5], items=items)
            >>> round(world.expected_reward([0, 1]), 3)
            0.524
        """
        return float(self.click_probabilities(sequence).sum())

    def optimal_sequence(self) -> list[int]:
        """Find the list with the most expected clicks, the paper's S*.

        For the paper's model, Algorithm 1 gives it exactly. With further terms, the result is the best list
        that a search starting from Algorithm 1 finds.

        Returns:
            Indices into `items`, in the order to show them: `max_length` of them, or all.

        Example:
            >>> import fadcm
            >>> items = [fadcm.Item(id=str(u), category="shoes", relevance=u) for u in (0.1, 0.4)]
            >>> fadcm.World(g=0.8, q=0.5, discount=[1, 0.5], items=items).optimal_sequence()
            [1, 0]
        """
        return optimal_sequence(self._arrays()).tolist()

    def simulate(self, sequence: Sequence[int], seed: int = 0, user: int = 0) -> np.ndarray:
        """Simulate one user's session.

        Args:
            sequence: Distinct indices into `items`, in the order shown; at most `max_length` of them.
            seed: The random seed.
            user: The user's number. The same `seed` and `user` give the same random draws for any sequence.

        Returns:
            A boolean click flag for each item served, up to the end of the user's last page. It is shorter
                than the sequence if the user left before the last page.

        Example:
            A user who clicks every item, and always leaves after a click:

            >>> import fadcm
            >>> items = [fadcm.Item(id=name, category="shoes", relevance=1) for name in "ab"]
            >>> world = fadcm.World(g=0, q=1, discount=[1], items=items)
            >>> world.simulate([0, 1], seed=0, user=7).tolist()
            [True]
        """
        arrays = self._arrays()
        return simulate(arrays, checked(sequence, len(self.items), arrays.length), np.uint64(seed), user)

    def _arrays(self) -> WorldArrays:
        count = len(self.items)
        names, category = np.unique([item.category for item in self.items], return_inverse=True)
        relevance = np.array([item.relevance for item in self.items], dtype=np.float64)
        length = min(self.max_length or count, count)
        return arrays_of(self, catalogue_request(relevance, category), length, names.tolist())


def _describe(problem: Any) -> str:
    """A Pydantic validation error as `field: cause`, in the terms of a JSON file."""
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
    cause = problem["msg"].removeprefix("Value error, ").replace("tuple", "list").replace("Tuple", "List")
    if problem["type"] == "extra_forbidden":
        cause = "no such field"
    elif not isinstance(problem["input"], dict | list):
        cause += f", not {problem['input']!r}"
    return f"{field.lstrip('.')}: {cause}" if field else cause
