"""Credentials, and the quirks of S3, GCS and Azure, against mocks on loopback. All keys are made up."""

import contextlib
import gzip
import http.server
import json
import pickle
import sys
import threading
from datetime import UTC, datetime, timedelta

import deltalake
import pytest

from fadcm import InputError
from fadcm._locations import located
from fadcm.store.anywhere import Anywhere
from tests.store.test_objects import ROWS, encoded, on_disk, s3, server  # noqa: F401 (fixtures)
from tests.support.delta import actions_of, commit, delete_by_vector
from tests.support.running import ingested, stored_rows

# ruff: noqa: F811
CSV = encoded(ROWS, "a.csv")
LATER = f"{datetime.now(UTC) + timedelta(hours=2):%Y-%m-%dT%H:%M:%SZ}"
MODIFIED = "Mon, 01 Jan 2024 00:00:00 GMT"


@contextlib.contextmanager
def answering(answer):
    """Yields the address of a server whose `answer(request)` gives a status, headers and a body."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, headers, body = answer(self)
            self.send_response(status)
            for name, value in ({"Content-Length": len(body), "Last-Modified": MODIFIED} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"" if self.command == "HEAD" else body)

        do_HEAD = do_POST = do_GET

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as mock:
        threading.Thread(target=mock.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{mock.server_port}"
        finally:
            mock.shutdown()


def in_range(request, data, headers):
    if not (asked := request.headers["Range"]):
        return 200, headers, data
    first, last = map(int, asked.removeprefix("bytes=").split("-"))
    return 206, headers | {"Content-Range": f"bytes {first}-{last}/{len(data)}"}, data[first : last + 1]


@pytest.fixture
def keyless(s3, monkeypatch):
    s3.put("logs/a.csv", CSV)
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    return s3


def key_used(folder, s3):
    s3.requests.clear()
    assert ingested(folder, s3 / "logs").count("kept") == len(ROWS)
    (key,) = {request["HTTP_AUTHORIZATION"].split("=")[1].split("/")[0] for request in s3.requests}
    return key


def test_a_profile_gives_fresh_keys_in_each_run(tmp_path, keyless, monkeypatch):
    (tmp_path / "config").write_text(
        f"[profile team]\nregion = eu-west-1\ncredential_process = cat {tmp_path}/keys\n"
    )
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_PROFILE", "team")
    for key in ("FIRST", "SECOND"):
        keys = {"Version": 1, "AccessKeyId": key, "SecretAccessKey": "made-up", "Expiration": LATER}
        (tmp_path / "keys").write_text(json.dumps(keys))
        assert key_used(tmp_path, keyless) == key
    monkeypatch.setenv("AWS_PROFILE", "nobody")
    with pytest.raises(InputError, match="profile 'nobody' gives no keys"):
        ingested(tmp_path, keyless / "logs")


def test_an_sso_profile_without_a_login_says_so(tmp_path, keyless, monkeypatch):
    sso = f"sso_start_url = {keyless.endpoint}\nsso_region = us-east-1\nsso_account_id = 1\nsso_role_name = r"
    (tmp_path / "config").write_text(f"[default]\n{sso}\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    with pytest.raises(InputError, match="aws sso login"):
        ingested(tmp_path, keyless / "logs")


@pytest.mark.parametrize("has_token_file", [True, False])
def test_a_container_role_gives_keys(tmp_path, keyless, monkeypatch, has_token_file):
    keys = {"AccessKeyId": "OFTHEROLE", "SecretAccessKey": "made-up", "Token": "made-up", "Expiration": LATER}
    if has_token_file:
        (tmp_path / "token").write_text("made-up")
        monkeypatch.setenv("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", str(tmp_path / "token"))
    with answering(lambda request: (200, {}, json.dumps(keys).encode())) as address:
        monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", address)
        assert key_used(tmp_path, keyless) == "OFTHEROLE"


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("AWS_WEB_IDENTITY_TOKEN_FILE", "token", "without AWS_ROLE_ARN"),
        ("AWS_ACCESS_KEY_ID", "HALF", "without AWS_SECRET_ACCESS_KEY"),
        ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "token", "without AWS_CONTAINER_CREDENTIALS_FULL_URI"),
        ("AWS_SKIP_SIGNATURE", "false", "no usable keys"),
    ],
)
def test_half_a_configuration_asks_no_instance(tmp_path, keyless, monkeypatch, name, value, message):
    monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=message):
        ingested(tmp_path, keyless / "logs")
    assert not keyless.requests  # the instance's address is this mock's too


@pytest.mark.parametrize(
    ("status", "code", "message"),
    [
        ("403 Forbidden", "InvalidObjectState", "a.csv: this object is archived"),
        ("400 Bad", "ExpiredToken", "expired"),
    ],
)
def test_an_archived_object_and_expired_keys_are_named(tmp_path, s3, status, code, message):
    s3.put("logs/a.csv", CSV)
    s3.meddle = lambda key: (
        (status, f"<Error><Code>{code}</Code></Error>") if key or "Token" in code else None
    )
    with pytest.raises(InputError, match=message):
        ingested(tmp_path, s3 / "logs")


@pytest.mark.parametrize("stray", ["data/other//x", "data//x", "data/logs-old//x"])
def test_a_stray_key_beside_the_log_does_no_harm(tmp_path, s3, stray):
    for key in ("data/logs/a.csv", "data/raw_sample.csv", stray):
        s3.put(key, CSV)
    s3.put("data/metadata//x", b"")
    patterns = [] if stray == "data//x" else ["data/l?gs/*.csv", "data/*.csv"]
    for key in ("data/logs", "data/logs/a.csv", "data/raw_sample.csv", *patterns):
        assert stored_rows(ingested(tmp_path, s3 / key)) == on_disk(tmp_path, ROWS)
    with pytest.raises(InputError, match="a key there has an empty part"):
        ingested(tmp_path, s3 / "data")


def test_a_shallow_clone_with_a_deletion_vector(tmp_path, s3):
    source = tmp_path / "source"
    deltalake.write_deltalake(source, ROWS.to_arrow(), configuration={"delta.enableDeletionVectors": "true"})
    delete_by_vector(source, range(0, 600, 3))
    actions = actions_of(source)
    heads = [next(action for action in actions if key in action) for key in ("protocol", "metaData")]
    add = actions[-1]["add"]
    where = {"storageType": "p", "pathOrInlineDv": s3 / f"source/{next(source.glob('*.bin')).name}"}
    add |= {"path": s3 / f"source/{add['path']}", "deletionVector": add["deletionVector"] | where}
    commit(tmp_path / "clone", [*heads, {"add": add}])
    s3.upload(source, "source")
    s3.upload(tmp_path / "clone", "clone")
    kept = ROWS[[row for row in range(len(ROWS)) if row % 3]]
    assert stored_rows(ingested(tmp_path, s3 / "clone")) == on_disk(tmp_path, kept)


def test_azure_gives_a_worker_the_version_that_was_listed(tmp_path, s3, monkeypatch):
    blob = f"<Last-Modified>{MODIFIED}</Last-Modified><Etag>0x8D1</Etag><Content-Length>{len(CSV)}</Content-Length>"
    blob = f"<Blob><Name>logs/a.csv</Name><Properties>{blob}<Content-Type>text/csv</Content-Type></Properties></Blob>"

    def answer(request):
        if "comp=list" in request.path:
            listed = blob if request.path.endswith("prefix=logs%2F") else ""
            return 200, {}, f"<EnumerationResults><Blobs>{listed}</Blobs></EnumerationResults>".encode()
        if not request.path.endswith("logs/a.csv"):
            return 404, {}, b""
        return in_range(request, CSV, {"ETag": '"0x8D1"'})

    with answering(answer) as address:
        monkeypatch.setenv("AZURE_STORAGE_ENDPOINT", address)
        monkeypatch.setenv("AZURE_MSI_ENDPOINT", address)
        monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", "madeup")
        monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_KEY", "bWFkZS11cA==")
        driver = Anywhere()
        (path,) = driver.list(located("az://shop/logs"))
        assert pickle.loads(pickle.dumps(driver)).version(path) == driver.version(path)
        assert stored_rows(ingested(tmp_path, "az://shop/logs")) == on_disk(tmp_path, ROWS)


def gcs(tokens, always_unpacks=False):
    """One gzip-encoded object, which is unpacked for a client that does not accept gzip; and a token service."""
    packed = gzip.compress(CSV)

    def answer(request):
        if request.command == "POST":
            return 200, {}, json.dumps({"access_token": "exchanged", "expires_in": 3600}).encode()
        tokens.add(request.headers["Authorization"])
        if "list-type" in request.path:
            return 200, {}, b"<ListBucketResult></ListBucketResult>"
        if not request.path.replace("%2E", ".").endswith("a.csv"):
            return 404, {}, b""
        is_refused = always_unpacks and request.command == "GET"
        if is_refused or "gzip" not in request.headers.get("Accept-Encoding", ""):
            return 200, {"ETag": 'W/"1"'}, CSV
        return in_range(request, packed, {"ETag": '"1"', "Content-Encoding": "gzip"})

    return answer


@pytest.mark.parametrize("always_unpacks", [False, True])
def test_gcs_serves_a_gzip_encoded_object_in_ranges(tmp_path, s3, monkeypatch, always_unpacks):
    monkeypatch.setattr("fadcm.store.objects.PIECE_BYTES", 1000)
    monkeypatch.setenv("GOOGLE_SKIP_SIGNATURE", "true")
    monkeypatch.setenv("HOME", str(tmp_path))
    with answering(gcs(set(), always_unpacks)) as address:
        monkeypatch.setenv("GOOGLE_BASE_URL", address)
        with (
            pytest.raises(InputError, match="Content-Encoding")
            if always_unpacks
            else contextlib.nullcontext()
        ):
            assert stored_rows(ingested(tmp_path, "gs://shop/a.csv")) == on_disk(tmp_path, ROWS)


def test_gcs_takes_a_federated_identity_or_names_what_it_lacks(tmp_path, s3, monkeypatch):
    tokens = set()
    (tmp_path / "token").write_text("made-up")
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(tmp_path / "google.json"))
    monkeypatch.setenv("GOOGLE_CLOUD_PROJECT", "made-up")
    with answering(gcs(tokens)) as address:
        monkeypatch.setenv("GOOGLE_BASE_URL", address)
        with pytest.raises(InputError, match="does not name a readable JSON file"):
            ingested(tmp_path, "gs://shop/a.csv")
        account = {"type": "external_account", "audience": "made-up", "token_url": address}
        account |= {"subject_token_type": "jwt", "credential_source": {"file": str(tmp_path / "token")}}
        (tmp_path / "google.json").write_text(json.dumps(account))
        assert ingested(tmp_path, "gs://shop/a.csv").count("kept") == len(ROWS)
        assert tokens == {"Bearer exchanged"}
        monkeypatch.setitem(sys.modules, "obstore.auth.google", None)
        with pytest.raises(InputError, match="of the type external_account, which needs google-auth"):
            ingested(tmp_path, "gs://shop/a.csv")
