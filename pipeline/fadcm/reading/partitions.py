"""Hive-style partition columns, from folders named key=value."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from urllib.parse import unquote

from fadcm.reading.columns import plain
from fadcm.roles import ROLES


def values_of(folders: Iterable[str]) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in folders)
    return {
        key: unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
        for key, equals, value in pairs
        if equals
    }


@dataclass(frozen=True)
class Partition:
    own: Mapping[str, str] = field(default_factory=dict)
    """Values from the folders below the given path. These are ordinary columns."""
    outer: Mapping[str, str] = field(default_factory=dict)
    """Values from the folders above the given path. They may mean anything, so only expressions see them."""

    def within(self, folders: Iterable[str]) -> Partition:
        return Partition({**self.own, **values_of(folders)}, self.outer)

    def serving(self, needs: Sequence[str], found: Collection[str], chosen: Mapping[str, str]) -> Partition:
        """Promote `outer` keys to columns if --column names them, or they give the category or all missing
        roles.
        """

        def key_for(role: str) -> str | None:
            names = [plain(chosen[role])] if role in chosen else ROLES[role].usual_names
            return next((key for name in names for key in self.outer if name and plain(key) == name), None)

        roles = [role for role in (*chosen, "category") if role not in found]
        lacking = [role for role in needs if role not in found]
        if all(map(key_for, lacking)):
            roles += lacking
        served = {key: self.outer[key] for key in map(key_for, roles) if key}
        return Partition({**served, **self.own}, self.outer)
