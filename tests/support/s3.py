"""moto's S3 on loopback, behind a layer that records downloads and can misbehave."""

import logging
import os
import threading
import urllib.request
import uuid
from contextlib import contextmanager
from datetime import timedelta

import pytest
from werkzeug.serving import make_server

KEY_ID = "AKIAMADEUPMADEUP0000"
SECRET = "made-up-secret-that-must-not-show"


class S3:
    def __init__(self):
        from moto.server import create_backend_app

        self._moto = create_backend_app("s3")
        self.server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.endpoint = f"http://127.0.0.1:{self.server.port}"
        self.name = ""
        self.downloads = []  # the key of each request for an object's bytes
        self.requests = []  # the WSGI environment of each request that is not the test's own
        self.meddle = (
            None  # called with the key (empty for a listing); may return a status and a body, or "drop"
        )

    def _answer(self, environ, start_response):
        key = environ["PATH_INFO"].encode("latin-1").decode().removeprefix(f"/{self.name}").lstrip("/")
        is_ours = "urllib" in environ.get("HTTP_USER_AGENT", "")
        if key and environ["REQUEST_METHOD"] == "GET":
            self.downloads.append(key)
        if not is_ours:
            self.requests.append(environ)
        fault = self.meddle(key) if self.meddle and not is_ours else None
        if fault is None:
            yield from self._moto(environ, start_response)
        elif fault == "drop":
            body = b"".join(self._moto(environ, start_response))
            yield body[: len(body) // 2]
            environ["werkzeug.socket"].shutdown(2)
        else:
            start_response(fault[0], [("Content-Length", str(len(fault[1])))])
            yield fault[1].encode()

    def _send(self, method, key, data=None):
        address = f"{self.endpoint}/{self.name}/{urllib.parse.quote(key)}"
        headers = {"Content-Type": "application/octet-stream", "Authorization": f"AWS {KEY_ID}:none"}
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.open(urllib.request.Request(address, data, headers, method=method)).close()

    def put(self, key, data):
        self._send("PUT", key, data)

    def remove(self, key):
        self._send("DELETE", key)

    def upload(self, folder, prefix):
        for path in folder.rglob("*"):
            if path.is_file():
                self.put(f"{prefix}/{path.relative_to(folder).as_posix()}", path.read_bytes())

    def __truediv__(self, key):
        return f"s3://{self.name}/{key}"


@contextmanager
def serving():
    logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
    s3 = S3()
    thread = threading.Thread(target=s3.server.serve_forever, args=[0.02])
    thread.start()
    try:
        yield s3
    finally:
        s3.server.shutdown()
        thread.join()
        s3.server.server_close()


@contextmanager
def new_bucket(s3):
    """With an environment that leads to this server alone."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [*os.environ]:
            if name.startswith(("AWS_", "GOOGLE_", "AZURE_")) or name.lower().endswith("_proxy"):
                patch.delenv(name)
        patch.setenv("AWS_ENDPOINT_URL", s3.endpoint)
        patch.setenv("AWS_REGION", "us-east-1")
        patch.setenv("AWS_ACCESS_KEY_ID", KEY_ID)
        patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_METADATA_ENDPOINT", s3.endpoint)
        patch.setenv("AWS_EC2_METADATA_SERVICE_ENDPOINT", s3.endpoint)
        for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE"):
            patch.setenv(name, os.devnull)
        for name in ("GCE_METADATA_HOST", "GCE_METADATA_ROOT", "GCE_METADATA_IP"):
            patch.setenv(name, s3.endpoint.removeprefix("http://"))
        patch.setenv("NO_GCE_CHECK", "true")
        patch.setattr("fadcm.store.buckets.FIRST_PAUSE", timedelta(milliseconds=1))
        s3.name = f"logs-{uuid.uuid4().hex[:8]}"
        s3.meddle = None
        s3.put("", b"")
        s3.downloads.clear()
        s3.requests.clear()
        yield s3
