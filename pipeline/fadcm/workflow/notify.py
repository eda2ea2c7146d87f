"""Word to people, through Apprise. Its URLs hold secrets, so no message or log may name one."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import Any

from fadcm.errors import InputError


def _targets(urls: Sequence[str]) -> Any:
    import apprise  # noqa: PLC0415 (slow)

    logger = logging.getLogger("apprise")
    logger.propagate = False  # it would repeat a URL that fails
    targets = apprise.Apprise()
    for number, url in enumerate(urls, 1):
        if not targets.add(url):
            raise InputError(
                f"--notify: URL {number} is not one that Apprise knows; write it like json://host/path"
            )
    return targets


def check(urls: Sequence[str]) -> None:
    if urls:
        _targets(urls)


def send(urls: Sequence[str], title: str, text: str) -> list[bool]:
    """Whether it reached each."""
    return [bool(_targets([url]).notify(title=title, body=text, body_format="text")) for url in urls]
