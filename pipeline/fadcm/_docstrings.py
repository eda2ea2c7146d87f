"""Fills docstrings with the descriptions of settings, so that `help()` and `--help` say the same."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo


def document_settings(owner: Any, fields: Mapping[str, FieldInfo], names: Iterable[str]) -> None:
    """Replace the line `{settings}` in a docstring with the descriptions and defaults of these settings."""

    def entries(placeholder: re.Match[str]) -> str:
        indent = placeholder[1]
        return "\n".join(
            textwrap.fill(
                _described(name, fields[name]), 100, initial_indent=indent, subsequent_indent=f"{indent}    "
            )
            for name in names
        )

    if owner.__doc__:  # python -OO strips docstrings
        owner.__doc__ = re.sub(r"( *)\{settings\}", entries, owner.__doc__)


def _described(name: str, field: FieldInfo) -> str:
    default = str(field.default) if isinstance(field.default, Path) else field.default
    suffix = f"; default: {default!r}" if isinstance(default, str | int | float) else ""
    return f"{name}: {field.description}{suffix}."
