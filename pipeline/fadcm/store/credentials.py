"""Where an object store's credentials come from, if the client cannot find them itself.

The client reads keys, web identity and container roles from the environment. Profiles, SSO and most of Google's
credential files need the provider's own library, which also refreshes them.
"""

from __future__ import annotations

import json
import os
from datetime import timedelta
from pathlib import Path
from typing import Any

from fadcm._locations import Address
from fadcm.errors import InputError

KEY_VARIABLES = {
    "s3:": "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE",
    "gs:": "GOOGLE_APPLICATION_CREDENTIALS",
    "az:": "AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY",
}
_AWS_KEYS = ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY")
_AWS_ROLES = (  # the client needs all variables of one of these, and otherwise asks the instance
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
)
_AWS_FILES = {"AWS_CONFIG_FILE": "~/.aws/config", "AWS_SHARED_CREDENTIALS_FILE": "~/.aws/credentials"}
_ASKS_BOTO_EVERY = timedelta(minutes=8)  # boto renews keys at least ten minutes before they expire
_SCOPES = ["https://www.googleapis.com/auth/cloud-platform"]
_GOOGLE_KINDS_OF_THE_CLIENT = ("service_account", "authorized_user")


def no_credentials(address: Address) -> InputError:
    return InputError(
        f"{address}: found no usable keys for this store. Set {KEY_VARIABLES[address.parts[0]]}"
    )


def _are_set(names: tuple[str, ...]) -> bool:
    return all(map(os.environ.get, names))


def _is_on(name: str) -> bool:
    return os.environ.get(name, "").lower() in ("true", "1", "yes", "on", "y")


def _from_boto(bucket: Address) -> Any:
    """A provider for a profile, SSO or a credential process. None if boto finds no credentials."""
    profile = os.environ.get("AWS_PROFILE")
    try:
        import boto3  # noqa: PLC0415 (an extra)
        from obstore.auth.boto3 import Boto3CredentialProvider  # noqa: PLC0415
    except ImportError:
        if profile:
            raise InputError(
                f"{bucket}: AWS_PROFILE needs boto3: pip install 'fadcm-replay[cloud]'"
            ) from None
        return None
    try:
        session = boto3.Session(region_name=os.environ.get("AWS_REGION"))
        if session.get_credentials() is None:
            return None
        provider = Boto3CredentialProvider(session, ttl=_ASKS_BOTO_EVERY)
        provider()
    except Exception as error:  # its text may quote a secret
        raise InputError(
            f"{bucket}: the AWS profile {profile or 'default'!r} gives no keys ({type(error).__name__}). "
            "Check that it exists, and for SSO run `aws sso login`"
        ) from None
    return provider


def _for_s3(bucket: Address) -> Any:
    if _are_set(_AWS_KEYS) or _is_on("AWS_SKIP_SIGNATURE"):
        return None
    has_role = any(map(_are_set, _AWS_ROLES))
    has_files = any(
        Path(os.environ.get(name, usual)).expanduser().is_file() for name, usual in _AWS_FILES.items()
    )
    needs_boto = has_files or _are_set(("AWS_CONTAINER_CREDENTIALS_FULL_URI",))
    is_half = any(map(os.environ.get, _AWS_KEYS))
    is_for_boto = not is_half and (os.environ.get("AWS_PROFILE") or (needs_boto and not has_role))
    if is_for_boto and (provider := _from_boto(bucket)):
        return provider
    if is_half or (_is_on("AWS_EC2_METADATA_DISABLED") and not has_role):
        for names in (_AWS_KEYS, *_AWS_ROLES):
            if given := [name for name in names if os.environ.get(name)]:
                lacking = next(name for name in names if name not in given)
                raise InputError(
                    f"{bucket}: found no usable keys for this store: {given[0]} is set without {lacking}"
                )
        raise no_credentials(bucket)
    return None


def _for_gcs(bucket: Address) -> Any:
    if not (path := os.environ.get("GOOGLE_APPLICATION_CREDENTIALS")):
        return None
    try:
        kind = str(json.loads(Path(path).read_bytes())["type"])[:40]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(
            f"{bucket}: GOOGLE_APPLICATION_CREDENTIALS does not name a readable JSON file of credentials"
        ) from None
    if kind in _GOOGLE_KINDS_OF_THE_CLIENT:
        return None
    about = f"{bucket}: GOOGLE_APPLICATION_CREDENTIALS is of the type {kind}"
    try:
        import google.auth.credentials  # noqa: PLC0415 (an extra)
        from obstore.auth.google import GoogleCredentialProvider  # noqa: PLC0415
    except ImportError:
        raise InputError(f"{about}, which needs google-auth: pip install 'fadcm-replay[cloud]'") from None
    try:
        credentials, _ = google.auth.default()  # given scopes here, it would also look up the project
        provider = GoogleCredentialProvider(
            google.auth.credentials.with_scopes_if_required(credentials, _SCOPES)
        )
        provider()
    except Exception as error:  # its text may quote a secret
        raise InputError(
            f"{about}, and gives no token ({type(error).__name__}). Check that file, or use a service account's key"
        ) from None
    return provider


def provider_for(bucket: Address) -> Any:
    """A credential provider for obstore, or None to leave it to the client. Raises InputError if neither can work."""
    find = {"s3:": _for_s3, "gs:": _for_gcs}.get(bucket.parts[0])
    return find(bucket) if find else None
