"""Recognizes by name the files and archive members that are not input tables, such as a README."""

from __future__ import annotations

import re
from pathlib import PurePath

_UNFINISHED = {".tmp", ".part", ".partial", ".crdownload", ".download", ".filepart"}
_NO_DATA = {".md", ".toml", ".yaml", ".yml", ".py", ".ipynb", ".html", ".pdf", ".png", ".md5", ".sha256"}
TAOBAOS_OTHERS = {"user_profile", "behavior_log"}
_NEVER_LOGS = {*TAOBAOS_OTHERS, "truth", "readme", "license"}
_ICEBERG_METADATA = re.compile(r"(v\d+|\d+-[0-9a-f-]{36})(\.gz)?\.metadata\.json(\.gz)?")


def stem(name: str) -> str:
    return PurePath(name).name.lower().split(".")[0]


def is_iceberg_metadata(name: str) -> bool:
    return bool(_ICEBERG_METADATA.fullmatch(PurePath(name).name))


def is_bystander(name: str, named: bool = False) -> bool:
    """Whether the name rules out a log or an item table. `named` means that the user gave this path."""
    path = PurePath(name)
    return (
        (path.name.startswith((".", "_", "~$")) and not (named and path.suffix))
        or "__MACOSX" in path.parts
        or stem(name) in _NEVER_LOGS
        or path.suffix.lower() in (_NO_DATA if named else _NO_DATA | _UNFINISHED)
    )
