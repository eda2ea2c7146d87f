"""JSON that is not one object per line: an array, indented objects, or concatenated objects."""

from __future__ import annotations

import codecs
import json
import re
from collections.abc import Iterable, Iterator

from fadcm.errors import InputError
from fadcm.reading.text import MAX_LINE, Block, Bytes, require_utf8

_BETWEEN = re.compile(r"[\s,\[\]\x1e\ufeff]*")
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str)


def objects_in(text: str) -> tuple[list[str], str]:
    """Split off the complete objects at the start of the text, each as one line. Also returns the rest."""
    found = []
    at = 0
    while text.startswith("{", start := _BETWEEN.match(text, at).end()):  # type: ignore[union-attr]
        try:
            at = _DECODER.raw_decode(text, start)[1]
        except (ValueError, RecursionError):
            break
        found.append(text[start:at].replace("\n", " ").replace("\r", " "))
    return found, text[at:]


def is_filler(text: str) -> bool:
    return bool(_BETWEEN.fullmatch(text))


def as_lines(pieces: Iterable[Bytes], is_array: bool) -> Iterator[Block]:
    """Convert the stream to blocks of JSON Lines. Line numbers count objects."""
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    rest = ""
    line = 1
    for piece in pieces:
        found, rest = objects_in(rest + decoder.decode(piece))
        if found:
            data = "\n".join([*found, ""]).encode(errors="surrogateescape")
            require_utf8(data, line)
            yield Block(data, line, len(found))
            line += len(found)
        if len(rest) > MAX_LINE:
            break
    if not is_filler(rest) or (is_array and "]" not in rest):
        raise InputError(f"is cut off or is not valid JSON, after its first {line - 1:,} objects")
