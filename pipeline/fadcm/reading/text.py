"""Decodes a text stream in any encoding into blocks of complete UTF-8 lines."""

from __future__ import annotations

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from fadcm.errors import InputError

MAX_LINE = 4 * 2**20
_ROOM = 2**14  # spare bytes for the rest of the last line
_SMALL = 2**17
Bytes = bytes | bytearray
MIXED = "utf-8 with stray Windows-1252 bytes"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("fadcm-windows-1252", _as_windows_1252)


class NotUtf8Error(Exception):
    """The file must be read again, as `encoding`."""

    def __init__(self, encoding: str) -> None:
        self.encoding = encoding


class Block(NamedTuple):
    data: Bytes
    first_line: int
    lines: int


def _guess_encoding(data: Bytes, bad: int, first_line: int) -> str:
    """Tell GBK, whose bytes above 127 come in pairs, from Windows-1252, where they stand alone."""
    sample = data[max(0, bad - 2**19) : bad + 2**19].split(b"\n")
    if bad > 2**19:  # the first line may be cut
        sample = sample[1:]
    if len(data) > bad + 2**19:  # and so may the last
        sample = sample[:-1]
    lines = [line for line in sample if not line.isascii()]
    broken = [line for line in lines if "\ufffd" in line.decode(errors="replace")]
    high = re.findall(rb"[\x80-\xff]+", b"\n".join(broken))
    paired = sum(len(run) for run in high if re.fullmatch(rb"(?:[\xa1-\xf7][\xa1-\xfe])+", run))
    is_gbk = paired > 0.7 * sum(map(len, high)) and "\ufffd" not in b"\n".join(lines).decode(
        "gb18030", "replace"
    )
    if is_gbk and 10 * len(broken) > len(lines):  # some GBK words are valid UTF-8 by chance
        return "gb18030"
    if 2 * len(broken) <= len(lines):
        return MIXED
    if sum(map(len, high)) <= 1.5 * len(high):
        return "cp1252"
    line = first_line + data.count(b"\n", 0, bad)
    raise InputError(f"line {line} is not UTF-8, GBK or Windows-1252. Name the encoding with --encoding")


def require_utf8(data: Bytes, first_line: int = 1) -> None:
    if not data.isascii():
        try:
            data.decode()
        except UnicodeDecodeError as error:
            raise NotUtf8Error(_guess_encoding(data, error.start, first_line)) from None


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    start = head[:200]
    for encoding, zeros, letters in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if start[zeros::2].count(0) > len(start) / 4 and 0 not in start[letters::2]:
            return encoding
    return None


class Text:
    """A stream read as UTF-8, without a byte-order mark, in lines that end with a line feed."""

    def __init__(self, stream: IO[bytes], head: bytes, encoding: str | None) -> None:
        self.encoding = _marked_encoding(head) or (
            None if head.startswith(codecs.BOM_UTF8) and encoding != MIXED else encoding
        )
        self._stream = stream
        self._decoded: io.TextIOWrapper | None = None
        if self.encoding or b"\n" not in head:  # the latter may have old Mac line ends
            name = "utf-8" if self.encoding in (None, MIXED) else self.encoding
            errors = {None: "surrogateescape", MIXED: "fadcm-windows-1252"}.get(self.encoding, "strict")
            self._decoded = io.TextIOWrapper(stream, name, errors)  # type: ignore[arg-type,unused-ignore]
        self._line = 1
        self.head = bytes(self._read_lines(2**18)).removeprefix(codecs.BOM_UTF8)
        """The first lines, which `blocks` will give too."""
        self.is_all_in_head = len(self.head) < _SMALL

    def _read_lines(self, size: int, before: Bytes = b"") -> bytearray:
        """Return `before` plus about `size` more bytes, up to a line end. Plain UTF-8 is never copied."""
        try:
            if self._decoded:
                text = self._decoded.read(size) + self._decoded.readline(MAX_LINE + 1)
                return bytearray(before) + text.encode(errors="surrogateescape")
            data = bytearray(len(before) + size + _ROOM)
            data[: len(before)] = before
            read = self._stream.readinto(memoryview(data)[len(before) : -_ROOM])  # type: ignore[attr-defined]
            data[len(before) + read :] = self._stream.readline(MAX_LINE + 1)
            return data
        except UnicodeError:
            raise InputError(
                f"is not valid {self.encoding} (from line {self._line} on). Name the encoding with --encoding"
            ) from None

    def skip(self, lines: int) -> None:
        """Leave out the first lines of the head."""
        self.head = b"".join(self.head.splitlines(keepends=True)[lines:])
        self._line += lines

    def pieces(self, size: int) -> Iterator[Bytes]:
        """Yield all the text, in pieces that may split a record."""
        yield self.head
        while data := self._read_lines(_SMALL if self.is_all_in_head else size):
            yield data

    def blocks(self, size: int) -> Iterator[Block]:
        carried: Bytes = self.head
        is_short = len(carried) < _SMALL  # then a small buffer will most likely do
        while data := self._read_lines(_SMALL if is_short else size, carried):
            _check_line_lengths(data, self._line)
            cut = len(data) if len(data) == len(carried) else _outside_quotes(data)
            carried = data[cut:]
            is_short = len(data) < _SMALL
            del data[cut:]
            for block in _counted(data if data.endswith(b"\n") else data + b"\n", self._line, size // 16):
                self._line += block.lines
                yield block


def _check_line_lengths(data: Bytes, first_line: int) -> None:
    start = 0
    while len(data) - start > MAX_LINE:
        end = data.rfind(b"\n", start, start + MAX_LINE + 1)
        if end < 0:
            line = first_line + data.count(b"\n", 0, start)
            raise InputError(f"line {line} is longer than {MAX_LINE // 2**20} MiB, which is the limit")
        start = end + 1


def _outside_quotes(data: Bytes) -> int:
    """Where to end a block so that a quoted value with line breaks stays whole."""
    if b'"' not in data or data.count(b'"') % 2 == 0:
        return len(data)
    cut = len(data)
    quotes = 0
    for _ in range(1000):
        start = data.rfind(b"\n", 0, cut - 1) + 1
        quotes += data.count(b'"', start, cut)
        cut = start
        if cut == 0:
            break
        if quotes % 2:
            return cut
    return len(data)


def _counted(data: Bytes, first_line: int, most_lines: int) -> Iterator[Block]:
    """Yield blocks with line counts, halving any with too many lines: memory use grows with lines."""
    view = np.frombuffer(data, np.uint8)
    lines = sum(int(np.count_nonzero(view[at : at + 2**19] == 10)) for at in range(0, len(view), 2**19))
    if lines <= max(most_lines, 2**16):
        yield Block(data, first_line, lines)
        return
    cut = _outside_quotes(data[: data.rfind(b"\n", 0, len(data) // 2) + 1 or data.find(b"\n") + 1])
    yield from _counted(data[:cut], first_line, most_lines)
    yield from _counted(data[cut:], first_line + data.count(b"\n", 0, cut), most_lines)
