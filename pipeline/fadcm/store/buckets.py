"""Object store clients, and the translation of their errors.

A client's messages may quote credentials or a signed URL, so their text is never passed on.
"""

from __future__ import annotations

import errno
import os
import re
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar

from fadcm._locations import Address
from fadcm.errors import InputError
from fadcm.store.credentials import KEY_VARIABLES, no_credentials, provider_for

Answer = TypeVar("Answer")
RETRIES = 7
FIRST_PAUSE = timedelta(milliseconds=500)
_ENDPOINTS = {
    "s3:": ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"),
    "gs:": ("GOOGLE_BASE_URL",),
    "az:": ("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"),
}
_NO_BUCKET = re.compile("NoSuchBucket|ContainerNotFound")
_ARCHIVED = re.compile("InvalidObjectState|BlobArchived")
_EXPIRED = re.compile("ExpiredToken|TokenRefreshRequired")
_TRANSCODED = re.compile(
    "non-partial response|Content-Length Header missing|ETag Header missing", re.IGNORECASE
)
_WRONG_REGION = re.compile("PermanentRedirect|AuthorizationHeaderMalformed|redirect without LOCATION")
_REFUSED = re.compile(r"\b40[13] (Unauthorized|Forbidden)|InvalidToken")
_NO_CREDENTIALS = re.compile("/latest/api/token|/computeMetadata/|/metadata/identity/|token request")
_CUT_OFF = re.compile("response body|body error|invalid list response", re.IGNORECASE)
_BAD_REQUEST = re.compile(r"\b(?!408|429)4\d\d (?=[A-Z])")


def connect(bucket: Address) -> Any:
    """Create a client. Credentials, region and endpoint come from the environment."""
    try:
        from obstore.exceptions import BaseError  # noqa: PLC0415 (an extra)
        from obstore.store import from_url  # noqa: PLC0415
    except ImportError:
        raise InputError(
            f"{bucket} is in an object store. To read it: pip install 'fadcm-replay[cloud]'"
        ) from None
    scheme = bucket.parts[0]
    provider = provider_for(bucket)
    endpoint = next(filter(None, map(os.environ.get, _ENDPOINTS[scheme])), "")
    options: dict[str, Any] = {"allow_http": True} if endpoint.startswith("http://") else {}
    if scheme == "gs:":  # otherwise GCS unpacks a gzip-encoded object, and ignores the range
        options["default_headers"] = {"Accept-Encoding": "gzip"}
    backoff = {"init_backoff": FIRST_PAUSE, "max_backoff": 30 * FIRST_PAUSE, "base": 3}
    retries = {"max_retries": RETRIES, "backoff": backoff, "retry_timeout": timedelta(minutes=3)}
    try:
        return from_url(
            str(bucket), client_options=options, retry_config=retries, credential_provider=provider
        )
    except (BaseError, ValueError, OSError):
        raise no_credentials(bucket) from None


def _explained(error: BaseException, address: Address) -> Exception:
    text = str(error)
    kind = type(error).__name__
    if _NO_CREDENTIALS.search(text):
        return no_credentials(address)
    if _NO_BUCKET.search(text):
        return InputError(
            f"{address}: there is no bucket {address.parts[1]}. Check its name, and the endpoint"
        )
    if _WRONG_REGION.search(text):
        return InputError(f"{address}: the bucket is in another region. Set AWS_REGION")
    if _ARCHIVED.search(text):
        return InputError(
            f"{address}: this object is archived, as in Glacier, and cannot be read. Restore it, "
            "or name the other objects with a pattern"
        )
    if _EXPIRED.search(text):
        return InputError(
            f"{address}: the keys have expired. Those in the environment are never renewed, so use a profile or a role"
        )
    if _TRANSCODED.search(text):
        return InputError(
            f"{address}: the store does not serve this object as it is stored, as with Content-Encoding: gzip. "
            "Remove that encoding from its metadata; fadcm unpacks gzip itself"
        )
    if kind in ("PermissionDeniedError", "UnauthenticatedError") or _REFUSED.search(text):
        variables = KEY_VARIABLES[address.parts[0]]
        advice = f"the store refused the keys. Check {variables}, and their right to list and read"
        return PermissionError(errno.EACCES, advice, str(address))
    if isinstance(error, FileNotFoundError) or kind in ("NotFoundError", "PreconditionError"):
        return FileNotFoundError(errno.ENOENT, "was replaced or removed while it was read", str(address))
    if kind == "InvalidPathError" or "Could not parse path" in text:
        return StrayKeyError(
            f"{address}: a key there has an empty part, . or .., or a control character. Rename it"
        )
    if status := _BAD_REQUEST.search(text):
        return InputError(
            f"{address}: the store answered with status {status[0]}. Check the endpoint and region"
        )
    if kind == "PanicException" or "builder error" in text:
        return InputError(
            f"{address}: the store's endpoint, region or credentials are malformed. Check the environment"
        )
    return UnreachableError(
        errno.EIO,
        f"{address}: the store does not answer, or keeps failing. Check the endpoint and the network",
    )


class StrayKeyError(InputError):
    """A listing has met a key that the client cannot take for a path, such as a//b."""


class UnreachableError(ConnectionError):
    def __str__(self) -> str:
        return str(self.strerror)


def ask(address: Address, request: Callable[[], Answer]) -> Answer:
    """Make a request, raising the errors that `FileSystem` specifies.

    A truncated response is retried here, and the client retries everything else.
    """
    tries = 0
    while True:
        try:
            return request()
        except BaseException as error:
            if not (isinstance(error, Exception) or type(error).__name__ == "PanicException"):
                raise
            explained = _explained(error, address)
            is_cut_off = isinstance(explained, UnreachableError) and _CUT_OFF.search(str(error))
        if not is_cut_off or tries == RETRIES:
            raise explained
        tries += 1
        time.sleep(tries * FIRST_PAUSE.total_seconds())
