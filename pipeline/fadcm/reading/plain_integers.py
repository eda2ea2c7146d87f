"""The fast path for delimited text: a block in which every wanted value is a plain integer or a label.

It validates the block as it goes, and gives up at the first byte that needs more handling: a quote, a
sign, a leading zero, an empty value, a line of another width. The general reader then takes the block.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import polars as pl

from fadcm._jit import entry_point, inlined
from fadcm.reading.text import Block
from fadcm.roles import MOST_LABELS, label_roles

_LINE_FEED, _RETURN, _QUOTE, _ZERO, _NINE = b'\n\r"09'
_MOST_DIGITS = 18
_START, _LENGTH, _TAIL = range(3)
_TAIL_BYTES = 8


@inlined
def _label_number(
    data: np.ndarray, start: np.int64, length: np.int64, tail: np.int64, known: np.ndarray
) -> int:
    """Return the label's row in `known`, adding the label if it is new; -1 if the table is full.

    A row holds the label's first offset, its length and its last bytes. A free row has a negative length.
    """
    for number in range(len(known)):
        if known[number, _TAIL] == tail and known[number, _LENGTH] == length:
            first = known[number, _START]
            left = length - _TAIL_BYTES
            while left > 0 and data[np.uint64(first + left - 1)] == data[np.uint64(start + left - 1)]:
                left -= 1
            if left <= 0:
                return number
        elif known[number, _LENGTH] < 0:
            known[number, _START] = start
            known[number, _LENGTH] = length
            known[number, _TAIL] = tail
            return number
    return -1


@entry_point
def _parse(
    data: np.ndarray, separator: int, slots: np.ndarray, values: np.ndarray, labels: np.ndarray
) -> bool:
    """Parse field k into values[slots[k]], or skip it if that slot is negative. Returns False on giving up.

    `data` ends with a line feed. The first slots, one per table in `labels`, get their text's row in that
    table.
    """
    at = np.uint64(0)
    one = np.uint64(1)
    for row in range(values.shape[1]):
        for field in range(len(slots)):
            if slots[field] < 0:
                while data[at] != separator and data[at] != _LINE_FEED and data[at] != _RETURN:
                    if data[at] == _QUOTE:
                        return False
                    at += one
            elif slots[field] < len(labels):
                start = at
                tail = np.int64(0)
                while data[at] != separator and data[at] != _LINE_FEED and data[at] != _RETURN:
                    if data[at] == _QUOTE:
                        return False
                    tail = tail << 8 | np.int64(data[at])
                    at += one
                number = _label_number(
                    data, np.int64(start), np.int64(at - start), tail, labels[slots[field]]
                )
                if number < 0:
                    return False
                values[slots[field], row] = number
            else:
                start = at
                value = np.int64(0)
                while data[at] >= _ZERO and data[at] <= _NINE:
                    value = value * 10 + (np.int64(data[at]) - _ZERO)
                    at += one
                digits = np.int64(at - start)
                if digits == 0 or digits > _MOST_DIGITS or (digits > 1 and data[start] == _ZERO):
                    return False
                values[slots[field], row] = value
            is_last = field == len(slots) - 1
            if is_last and data[at] == _RETURN:
                at += one
            if data[at] != (_LINE_FEED if is_last else separator):
                return False
            at += one
    return True


def _as_enum(numbers: np.ndarray, known: np.ndarray, data: np.ndarray) -> pl.Series:
    names = [
        data[start : start + length].tobytes().decode() for start, length, _ in known[known[:, _LENGTH] >= 0]
    ]
    return pl.Series(names, dtype=pl.Enum(names)).gather(numbers)


def read_plain_integers(
    block: Block, separator: str, width: int, columns: Mapping[str, int]
) -> pl.DataFrame | None:
    of_integers = sorted({field for role, field in columns.items() if role not in label_roles()})
    of_labels = sorted(set(columns.values()) - set(of_integers))
    fields = [*of_labels, *of_integers]
    slots = np.full(width, -1, np.int64)
    slots[fields] = range(len(fields))
    data = np.frombuffer(block.data, np.uint8)
    values = np.empty((len(fields), block.lines), np.int64)
    labels = np.full((len(of_labels), MOST_LABELS, 3), -1, np.int64)
    data.flags.writeable = False
    if not _parse(data, ord(separator), slots, values, labels):
        return None
    read = [_as_enum(values[slot], known, data) for slot, known in enumerate(labels)]
    read += map(pl.Series, values[len(labels) :])
    lines = np.arange(block.first_line, block.first_line + block.lines)
    return pl.DataFrame({role: read[slots[field]] for role, field in columns.items()} | {"line": lines})
