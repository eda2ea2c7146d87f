"""Reads a Delta file's deletion vector. The deltalake package cannot fetch that of a remote shallow clone."""

from __future__ import annotations

import base64
import uuid
import zlib
from collections.abc import Mapping
from typing import IO, Any

import numpy as np

_Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
_BASE85 = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~"
_ENCODED_UUID = 20  # characters
_MAGIC = (1681511377).to_bytes(4, "little")
_WORD = 4  # bytes of a stored vector's length, and of its checksum

Descriptor = Mapping[str, Any]
"""The `deletionVector` of an action in the Delta log."""


def _decoded(text: str) -> bytes:
    return base64.b85decode(text.translate(str.maketrans(_Z85, _BASE85)))


def file_of(vector: Descriptor) -> str | None:
    """The URI of the vector's file, absolute or relative to the table. None if the log itself holds the vector."""
    text: str = vector["pathOrInlineDv"]
    if vector["storageType"] != "u":
        return text if vector["storageType"] == "p" else None
    name = f"deletion_vector_{uuid.UUID(bytes=_decoded(text[-_ENCODED_UUID:]))}.bin"
    return "/".join(filter(None, [text[:-_ENCODED_UUID], name]))


def deleted_rows(vector: Descriptor, file: IO[bytes] | None) -> np.ndarray:
    """A flag for each row, up to the last deleted one. Raises ValueError if the vector is corrupt."""
    from pyroaring import BitMap64  # noqa: PLC0415 (an extra)

    size = vector["sizeInBytes"]
    if file is None:
        data = _decoded(vector["pathOrInlineDv"])[:size]
    else:
        file.seek((vector["offset"] or 0) + _WORD)
        data = file.read(size)
        if file.read(_WORD) != zlib.crc32(data).to_bytes(_WORD, "big"):
            raise ValueError("its checksum is wrong")
    if not data.startswith(_MAGIC):
        raise ValueError("it is of an unknown kind")
    rows = np.array(BitMap64.deserialize(data[len(_MAGIC) :]).to_array(), np.int64)
    return np.bincount(rows) > 0
