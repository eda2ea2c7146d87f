"""The `FileSystem` implementation for object stores. A folder is a prefix, and a version is an ETag."""

from __future__ import annotations

import errno
import io
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import IO, Any

from fadcm._locations import Address
from fadcm.errors import InputError
from fadcm.store.buckets import StrayKeyError, ask, connect
from fadcm.store.filesystem import GONE, EntryKind, Version, base_of, matches, may_match_below

PIECE_BYTES = 2**23  # per request, which times out after 30 seconds


def _version_of(listed: Mapping[str, Any]) -> Version:
    """Azure lists an ETag without the quotes that it has everywhere else."""
    tag = listed["e_tag"] or f"{listed['size']} {listed['last_modified']}"
    return Version(listed["size"], f'"{tag}"' if listed["e_tag"] and not tag.endswith('"') else tag)


class _Object(io.RawIOBase):
    def __init__(self, size: int, fetch: Callable[[int, int], bytes]) -> None:
        self._size = size
        self._fetch = fetch
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        end = min(self._size, self._position + min(len(buffer), PIECE_BYTES))
        if end <= self._position:
            return 0
        data = self._fetch(self._position, end)
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


class ObjectStores:
    """Lists each prefix once, recursively, and answers later calls from that listing."""

    def __init__(self) -> None:
        self._clients: dict[Address, Any] = {}
        self._listed: set[Address] = set()
        self._skimmed: set[Address] = set()  # listed without their subfolders, one of which has a stray key
        self._children: defaultdict[Address, set[Address]] = defaultdict(set)
        self._versions: dict[Address, Version] = {}
        self._kinds: dict[Address, EntryKind] = {}  # for addresses that no listing covers

    def _client(self, address: Address) -> Any:
        if address.bucket not in self._clients:
            self._clients[address.bucket] = connect(address.bucket)
        return self._clients[address.bucket]

    def _is_listed(self, address: Address) -> bool:
        return not self._listed.isdisjoint([address, *address.parents])

    def _load(self, folder: Address) -> None:
        if self._is_listed(folder) or folder in self._skimmed:
            return
        client = self._client(folder)
        try:
            self._add(folder, ask(folder, lambda: client.list(folder.key or None).collect()))
            self._listed.add(folder)
        except StrayKeyError:
            level = ask(folder, lambda: client.list_with_delimiter(folder.key or None))
            self._add(folder, level["objects"])
            for subfolder in (folder.bucket / prefix for prefix in level["common_prefixes"]):
                self._children[folder].add(subfolder)
                self._children.setdefault(subfolder, set())
            self._skimmed.add(folder)

    def _add(self, folder: Address, objects: Sequence[Mapping[str, Any]]) -> None:
        for listed in objects:
            address = folder.bucket / listed["path"]
            is_marker = not listed["size"] and not address.suffix  # folder marker from a console or Hadoop
            if is_marker or address == folder:
                continue
            self._versions[address] = _version_of(listed)
            for child, parent in pairwise([address, *address.parents]):
                is_known = child in self._children[parent]
                self._children[parent].add(child)
                if is_known or parent == folder:
                    break

    def list(self, folder: Address) -> Sequence[Address]:
        self._load(folder)
        return sorted(self._children.get(folder, ()))

    def glob(self, pattern: Address) -> Iterator[Address]:
        base = base_of(pattern)
        assert isinstance(base, Address)
        if base == pattern:
            return
        waiting = [base]
        while waiting:
            for address in self.list(waiting.pop()):
                if address.name.startswith(".") and not pattern.name.startswith("."):
                    continue
                if matches(address.parts, pattern.parts):
                    yield address
                if address in self._children and may_match_below(address.parts, pattern.parts):
                    waiting.append(address)

    def kind(self, address: Address) -> EntryKind:
        if address in self._children:
            return "folder"
        if self._is_listed(address.parent) or address.parent in self._skimmed:
            return "missing" if self._versions.get(address, GONE) == GONE else "file"
        if address not in self._kinds:
            self._kinds[address] = self._probe(address)
        return self._kinds[address]

    def _probe(self, address: Address) -> EntryKind:
        """Find what is at an address, allowing for credentials that can read objects but not list them."""
        client = self._client(address)
        try:
            if ask(address, lambda: next(iter(client.list(address.key or None, chunk_size=1)), None)):
                return "folder"
        except StrayKeyError:
            return "folder"
        except PermissionError:
            if not address.key or self.version(address) == GONE:
                raise
        with suppress(PermissionError):  # credentials limited to a prefix are denied here
            if address.key and self.version(address) != GONE:
                return "file"
        return "missing"

    def version(self, address: Address) -> Version:
        if address not in self._versions:
            client = self._client(address)
            try:
                self._versions[address] = _version_of(ask(address, partial(client.head, address.key)))
            except FileNotFoundError:
                self._versions[address] = GONE
        return self._versions[address]

    def open(self, address: Address) -> IO[bytes]:
        version = self.version(address)
        if version == GONE:
            raise FileNotFoundError(errno.ENOENT, "no such object", str(address))
        return io.BufferedReader(_Object(version.size, partial(self._fetch, address, version)), PIECE_BYTES)

    def _fetch(self, address: Address, version: Version, start: int, end: int) -> bytes:
        """Fetch a byte range, conditional on the ETag so that two versions are never mixed."""
        options: dict[str, Any] = {"range": (start, end)}
        if " " not in version.tag:
            options["if_match"] = version.tag
        client = self._client(address)

        def request() -> bytes:
            answer = client.get(address.key, options=options)
            if _version_of(answer.meta).size != version.size:
                raise FileNotFoundError
            return answer.bytes()

        try:
            return ask(address, request)
        except FileNotFoundError:
            self._versions.pop(address, None)
            raise
        except PermissionError as error:
            raise InputError(f"{address}: {error.strerror}") from None
