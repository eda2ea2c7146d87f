"""Notifications through Apprise. Its URLs hold secrets, so they must not appear in any message or log."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator, Sequence
from typing import Any

from fadcm._files import digest
from fadcm.errors import InputError

_CLIENTS = ("apprise", "urllib3", "requests", "oauthlib", "paho", "slixmpp", "gntp", "smpplib")


@contextlib.contextmanager
def _without_client_logs() -> Iterator[None]:
    """Drop the log records of Apprise and its clients, which log their URLs from their own threads.

    The filter is on the handlers, since a logger's filter does not see the records of its child loggers.
    """

    def is_of_others(record: logging.LogRecord) -> bool:
        return not record.name.startswith(_CLIENTS)

    loggers = [logging.root, *logging.root.manager.loggerDict.copy().values()]
    handlers = {handler for logger in loggers for handler in getattr(logger, "handlers", ())}
    handlers.update(filter(None, [logging.lastResort]))
    for handler in handlers:
        handler.addFilter(is_of_others)
    try:
        yield
    finally:
        for handler in handlers:
            handler.removeFilter(is_of_others)


def _targets(urls: Sequence[str]) -> Any:
    import apprise  # noqa: PLC0415 (slow)

    logging.getLogger("apprise").propagate = False  # a slow request may outlast the filter
    targets = apprise.Apprise()
    for number, url in enumerate(urls, 1):
        if not targets.add(url):
            raise InputError(
                f"--notify: URL {number} is not a valid Apprise URL; write it like json://host/path"
            )
    return targets


def check(urls: Sequence[str]) -> None:
    """Raise InputError if Apprise does not accept one of the URLs."""
    if urls:
        with _without_client_logs():
            _targets(urls)


def name_of(url: str) -> str:
    """A short hash: enough to tell a few URLs apart, and too short to recover one."""
    return digest(url)[:6]


def send(url: str, title: str, text: str) -> bool:
    """Send a notification, and return whether it was delivered. It is cut to the length that the service takes."""
    with _without_client_logs():
        targets = _targets([url])
        if "overflow=" not in url:
            for target in targets:
                target.overflow_mode = type(target.overflow_mode).TRUNCATE
        return bool(targets.notify(title=title, body=text, body_format="text"))
