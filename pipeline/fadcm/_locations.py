"""Input locations: local paths and object store addresses."""

from __future__ import annotations

import re
from pathlib import Path, PurePath, PurePosixPath
from typing import Self

from fadcm.errors import InputError

_SCHEMES = {"s3": "s3", "s3a": "s3", "gs": "gs", "az": "az"}
_URL = re.compile(r"([a-z][a-z0-9]+):(/+)(.*)", re.IGNORECASE | re.DOTALL)
_BUCKET = re.compile(r"[\w.-]+")
_SIGNED = re.compile(r"[?&][\w-]*(sig|signature|credential|token|key|keyid|secret)=", re.IGNORECASE)


class Address(PurePosixPath):
    """An object store URL such as s3://bucket/key.

    `parts` is the scheme, the bucket and the key's segments.
    """

    def __str__(self) -> str:
        return f"{self.parts[0]}//{'/'.join(self.parts[1:])}" if self.parts else "."

    @property
    def bucket(self) -> Self:
        return type(self)(*self.parts[:2])

    @property
    def key(self) -> str:
        return "/".join(self.parts[2:])

    def expanduser(self) -> Self:
        return self

    def absolute(self) -> Self:
        return self


Location = Path | Address


def located(text: str | PurePath) -> Location:
    """Parse a path or URL. Errors never quote a rejected URL, since it may contain credentials."""
    match = _URL.fullmatch(str(text))
    if match is None:
        return Path(text)
    scheme, slashes, rest = match.groups()
    scheme = scheme.lower()
    if scheme not in _SCHEMES:
        if len(slashes) == 1 and scheme not in ("http", "https"):  # a Path keeps one of two slashes
            return Path(text)
        raise InputError(
            f"{scheme}:// addresses are not read. Give a path, or one with s3://, gs:// or az://"
        )
    if not _BUCKET.fullmatch(rest.partition("/")[0]) or _SIGNED.search(rest):
        raise InputError(
            f"write an address as {scheme}://bucket/prefix, with no key or signature. "
            "Credentials come from the environment"
        )
    return Address(f"{_SCHEMES[scheme]}:", rest)


def anchored(text: str | PurePath) -> Location:
    """Return the absolute location, which is also valid in other processes and later runs."""
    return located(text).expanduser().absolute()


def folders_above(path: Location) -> list[Location]:
    """Return the parent folders, nearest first, stopping at the bucket for an address."""
    least = 2 if isinstance(path, Address) else 0
    return [folder for folder in path.parents if len(folder.parts) >= least]
