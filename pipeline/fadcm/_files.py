"""Writing files so that a kill or a full disk never leaves half of one."""

from __future__ import annotations

import json
import os
import uuid
from pathlib import Path
from typing import Any


def scratch_name(path: Path) -> Path:
    """A name beside `path` that no other writer uses. Leftovers match `.tmp-*`."""
    return path.with_name(f".tmp-{uuid.uuid4().hex}")


def write_text(path: Path, text: str) -> None:
    """Replace `path` in one step."""
    scratch = scratch_name(path)
    try:
        with scratch.open("w", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_json(path: Path, document: Any) -> None:
    """Replace `path` with strict JSON: a NaN is a bug, and raises."""
    write_text(path, json.dumps(document, indent=2, allow_nan=False) + "\n")
