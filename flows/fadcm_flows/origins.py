"""Blocks cross-site requests to the local server: it has no login, and a run can execute a Python file."""

from __future__ import annotations

import re
from collections.abc import Awaitable, Callable, Mapping
from typing import Any

Asgi = Callable[[Any, Any, Any], Awaitable[None]]
_NO_FRAMES = [(b"x-frame-options", b"DENY")]


def is_own(headers: Mapping[bytes, bytes]) -> bool:
    """Whether a request is same-origin, or follows a link to the UI. A foreign Host means DNS rebinding."""
    host = headers.get(b"host", b"")
    is_link = (headers.get(b"sec-fetch-mode"), headers.get(b"sec-fetch-dest")) == (b"navigate", b"document")
    return (
        bool(re.fullmatch(rb"(127\.0\.0\.1|localhost)(:\d+)?", host))
        and headers.get(b"origin") in (None, b"http://" + host)
        and (is_link or headers.get(b"sec-fetch-site") in (None, b"same-origin", b"none"))
    )


def guarded(app: Asgi) -> Asgi:
    async def serve(scope: Any, receive: Any, send: Any) -> None:
        async def send_unframed(message: Any) -> None:
            if message["type"] == "http.response.start":
                message = {**message, "headers": [*message.get("headers", ()), *_NO_FRAMES]}
            await send(message)

        if scope["type"] == "lifespan" or is_own(dict(scope["headers"])):
            await app(scope, receive, send_unframed)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await send({"type": "http.response.start", "status": 403})
            await send({"type": "http.response.body", "body": b"This server answers only its own pages."})

    return serve
