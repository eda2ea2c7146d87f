"""Spells ids and categories as the log's reader does, one value at a time. `fadcm.reading` shares these rules."""

from __future__ import annotations

import re
import unicodedata
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np

MISSING_WORDS = ["NA", "None", "<NA>", "(not set)"]  # these could be meant as values, so a warning names them
MISSING = frozenset(
    {"", "NULL", "null", "\\N", "NaN", "nan", "n/a", "N/A", "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?"}
).union(MISSING_WORDS)
PADDING = " \t\r\n\u00a0\u3000\ufeff\0"
WHOLE_DECIMAL = r"^(0|-?[1-9]\d*)\.0+$"
E_NOTATION = r"^[1-9](?:\.\d+[eE]\+?|[eE]\+)\d\d?$"


def expand_e_notation(text: str) -> str | None:
    """Expand an id in E notation, or return None if it has lost digits.

    Java and R write exact numbers this way, but spreadsheets and %g round to six digits.
    """
    number = Decimal(text)
    _, digits, zeros = number.normalize().as_tuple()
    is_rounded = "+" in text and int(zeros) > 0 and (number >= 10**11 or 2 < len(digits) <= 6)
    return None if is_rounded or int(zeros) < 0 or number > 2**53 else str(int(number))


@lru_cache(maxsize=4096)
def _canonical(text: str) -> str:
    text = unicodedata.normalize("NFC", text.strip(PADDING))
    if re.match(E_NOTATION, text):
        return expand_e_notation(text) or ""
    return "" if text in MISSING else re.sub(WHOLE_DECIMAL, r"\1", text)


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return value.hex()
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, list | tuple | np.ndarray):
        return ",".join(_as_text(tag) for tag in value if tag is not None)
    return str(value)


def spelled(value: Any) -> str:
    """The text that the log has for this value, or "" if it is missing. A list of tags is joined by commas."""
    if type(value) is int:
        return str(value)
    return _canonical(value if type(value) is str else _as_text(value))


def all_spelled(values: list[Any]) -> list[str]:
    """`spelled` of each, except that a word for a missing value may stay as it is."""
    try:
        texts = list(map(str.strip, values))
    except TypeError:
        return list(map(spelled, values))
    joined = "".join(texts)
    is_plain = joined.isascii() and not ("." in joined or "+" in joined or "\0" in joined)
    return texts if is_plain else list(map(spelled, texts))
