"""Parses human-readable durations and memory sizes."""

from __future__ import annotations

import re

from fadcm.errors import InputError

MICROSECONDS = {"ms": 1_000, "s": 10**6, "m": 60 * 10**6, "h": 3_600 * 10**6, "d": 86_400 * 10**6}
_BYTES = {"mb": 10**6, "gb": 10**9, "tb": 10**12, "mib": 2**20, "gib": 2**30, "tib": 2**40}
_LEAST_MEMORY = 256 * 10**6
_MOST_MEMORY = 10**15


def duration(text: str) -> int:
    """Parse `90s`, `30m`, `1h30m` or `7d` into microseconds. A bare number is seconds."""
    compact = text.lower().replace(" ", "").replace("min", "m")
    if re.fullmatch(r"[\d.]+", compact):
        compact += "s"
    part = r"(\d+(?:\.\d+)?)(ms|s|m|h|d)"
    total = sum(float(number) * MICROSECONDS[unit] for number, unit in re.findall(part, compact))
    if not re.fullmatch(f"(?:{part})+", compact) or not 1 <= total <= 36_500 * MICROSECONDS["d"]:
        raise InputError(f"{text!r} is not a positive duration; write it like 90s, 30m, 2h or 7d")
    return round(total)


def size(text: str) -> int:
    """Parse a memory size such as `500MB` or `2GiB` into bytes."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([mgt]i?b)", text.strip().lower())
    if not match:
        raise InputError(f"{text!r} is not a size; write it like 500MB or 2GB")
    total = round(min(float(match[1]), _MOST_MEMORY) * _BYTES[match[2]])
    if total < _LEAST_MEMORY:
        raise InputError(f"{text} is too little; give at least 256MB")
    if total > _MOST_MEMORY:
        raise InputError(f"{text} is too much; give at most 1000TB")
    return total
