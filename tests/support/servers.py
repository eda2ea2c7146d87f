"""A notification listener, and a Prefect server like a user's own. Both are on loopback."""

import contextlib
import http.server
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import urllib.request

from tests.support.processes import wait_for
from tests.support.running import own_environment

SECRET = "s3cr3t-t0k3n"
OPENER = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextlib.contextmanager
def listener():
    """Its `url` is for --notify, and `titles` has what arrived. While `status` is not 200, nothing does."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            status = 400 if server.refuses(message["message"]) else server.status
            if status == 200:
                server.titles.append(message["title"].removeprefix("fadcm: "))
                server.bodies.append(message["message"])
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.titles, server.status = f"json://127.0.0.1:{server.server_port}/{SECRET}", [], 200
        server.bodies, server.refuses = [], lambda body: False
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


def files_with_the_secret(folder):
    return [path for path in folder.rglob("*") if path.is_file() and SECRET.encode() in path.read_bytes()]


def ask(api, path, body):
    request = urllib.request.Request(
        f"{api}/{path}", json.dumps(body).encode(), {"Content-Type": "application/json"}
    )
    return json.load(OPENER.open(request))


def flow_runs(api, *states):
    return ask(api, "flow_runs/filter", {"flow_runs": {"state": {"type": {"any_": states}}}})


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


class OwnServer:
    def __init__(self, home):
        self.home, self.port, self.process = home, free_port(), None
        self.api = f"http://127.0.0.1:{self.port}/api"
        self.env = {"PREFECT_API_URL": self.api}

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.stop()

    def start(self, **more):
        env = own_environment(self.home) | {
            "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
            "DO_NOT_TRACK": "1",
            "PREFECT_SERVER_UI_ENABLED": "false",
            "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "5",
        }
        command = [
            sys.executable,
            "-m",
            "prefect",
            "server",
            "start",
            "--host",
            "127.0.0.1",
            "--port",
            str(self.port),
        ]
        quiet = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
        self.process = subprocess.Popen(
            command, cwd=self.home, env=env | self.env | more, start_new_session=True, **quiet
        )
        wait_for(self._answers)

    def _answers(self):
        with contextlib.suppress(OSError):
            return OPENER.open(f"{self.api}/health", timeout=1)

    def stop(self):
        if self.process:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            self.process = None
