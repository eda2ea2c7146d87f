"""Finds the user's own Prefect server, if one is configured, and checks that it responds."""

from __future__ import annotations

import os
import re
import subprocess
import sys
from pathlib import Path

from fadcm_flows.server import ServerError


def configured_url() -> str | None:
    """Return the server's URL, or None.

    Prefect is asked, in a subprocess, only if a config file may set one.
    """
    if url := os.environ.get("PREFECT_API_URL"):
        return url
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    profiles = Path(os.environ.get("PREFECT_PROFILES_PATH", home / "profiles.toml"))
    marks = {
        profiles: b"prefect_api_url",
        Path(".env"): b"prefect_",
        Path("prefect.toml"): b"",
        Path("pyproject.toml"): b"[tool.prefect",
    }
    if not any(path.is_file() and mark in path.read_bytes().lower() for path, mark in marks.items()):
        return None
    ask = "from prefect.settings import get_current_settings as s; print(s().api.url or '')"
    answer = subprocess.run([sys.executable, "-P", "-c", ask], capture_output=True, text=True, check=False)
    return answer.stdout.strip() or None


def require_answer(url: str) -> None:
    """Raise ServerError, which prints without a traceback, if the server is down or needs credentials."""
    from prefect import get_client

    with get_client(sync_client=True) as client:
        if problem := client.api_healthcheck():
            raise ServerError(f"the Prefect server at {shown(url)} does not answer: {problem}")
        try:
            client.read_flows(limit=1)
        except Exception as error:
            status = getattr(getattr(error, "response", None), "status_code", None)
            cause = "wants a password or key: set PREFECT_API_AUTH_STRING or PREFECT_API_KEY"
            cause = cause if status in (401, 403) else f"does not work: {str(error).splitlines()[0]}"
            raise ServerError(f"the Prefect server at {shown(url)} {cause}") from None


def shown(url: str) -> str:
    """Return the URL without its credentials, for display."""
    return re.sub(r"//[^/@]*@", "//", url)
