"""Reads the file of `--config`, whose values `Settings` then checks."""

from __future__ import annotations

import codecs
import json
import tomllib
from pathlib import Path
from typing import Any

from fadcm._locations import Address, Location, located
from fadcm.errors import InputError

FORMAT = 1
PATHS = ("items", "ranking", "out")
PATH_LISTS = ("clicks", "candidates")


def _parse(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if wide else "utf-8-sig")
        return dict(json.loads(text)) if path.name == "settings.json" else tomllib.loads(text)
    except OSError as error:
        raise InputError(f"{path}: cannot read the settings: {error.strerror}") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def _relative_to(folder: Path, text: str) -> Location:
    location = located(text)
    return location if isinstance(location, Address) else folder / location.expanduser()


def read_settings(path: Path) -> dict[str, Any]:
    """Read a TOML file or a run's settings.json. Relative paths are resolved against the file's folder."""
    stored = _parse(path)
    if (found := stored.pop("format", FORMAT)) != FORMAT:
        raise InputError(f"{path}: settings of format {found!r}; this fadcm reads {FORMAT}. Upgrade fadcm")
    for name in (*PATHS, *PATH_LISTS):
        value = stored.get(name)
        if isinstance(value, str):
            stored[name] = _relative_to(path.parent, value)
        elif isinstance(value, list) and name in PATH_LISTS:
            stored[name] = [_relative_to(path.parent, str(each)) for each in value]
    return stored
