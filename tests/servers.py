"""Real servers for tests: each is a process of its own, with its own Ray."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress

import httpx
import psutil
import pytest

from nmservice.spec.views import ENDED

TOKEN = "a-token-for-tests"


def until(condition, seconds=120):
    """Wait for `condition()` to give something true, and return that."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s in vain"
        time.sleep(0.02)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def lacking(package):
    """Skip a test that needs this system package. In CI, which installs it, fail."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{package} is not installed")


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


class Api:
    """Short ways to call a service through `self.http`, an httpx client."""

    http: httpx.Client

    def submit(self, spec):
        response = self.http.post("/v1/jobs", json=spec)
        assert response.status_code == 202, response.text
        return response.json()["id"]

    def job(self, id, **query):
        return self.http.get(f"/v1/jobs/{id}", params=query).raise_for_status().json()

    def wait(self, id, seconds=200):
        """The job, once it has ended."""
        return until(lambda: (job := self.job(id, wait=10))["status"] in ENDED and job, seconds)

    def run(self, spec):
        return self.wait(self.submit(spec))

    def rows(self, id, kind="evaluations"):
        rows, query = [], {"limit": 1000}
        while True:
            page = self.http.get(f"/v1/jobs/{id}/{kind}", params=query).raise_for_status().json()
            rows += page["items"]
            if page["next"] is None:
                return rows
            query["cursor"] = page["next"]


class Server(Api):
    """`nmservice serve` on a free port. Started again, it keeps its port and its data."""

    def __init__(self, folder, *options, workers=3, env=None, token=TOKEN):
        self.folder, self.data_dir, self.log = folder, folder / "data", folder / "server.log"
        self.options = [*options, *(["--workers", str(workers)] if workers else [])]
        self.token, self.port = token, 0
        self.env = {name: text for name, text in os.environ.items() if "NMSERVICE" not in name}
        self.env |= {"XDG_STATE_HOME": str(folder), "NMSERVICE_TOKEN": token or "", **(env or {})}
        self.process, self.program = None, [sys.executable, "-m", "nmservice"]
        folder.mkdir(parents=True, exist_ok=True)

    def start(self, ready=True):
        command = [*self.program, "serve", "--port", str(self.port)]
        command += ["--data-dir", str(self.data_dir), *self.options]
        # With Ctrl-C ignored, as in `nmservice serve &`, which must work all the same.
        command = ["sh", "-c", 'trap "" INT; exec "$@"', "sh", *command]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(
                command, env=self.env, stdout=subprocess.PIPE, stderr=log, text=True
            )
        line = self.process.stdout.readline()
        assert line, f"the server did not start: {self.log.read_text()}"
        self.url, self.port = re.search(r"(http://\S+:(\d+))", line).groups()
        self.token = self.token or self.process.stdout.readline().split("token=")[1].strip()
        headers = {"Authorization": f"Bearer {self.token}"}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=70, trust_env=False)
        until(self.ready if ready else lambda: self.http.get("/healthz").is_success)
        return self

    def ready(self):
        return self.http.get("/readyz").is_success

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def stop(self, how=signal.SIGTERM):
        """Send the signal, wait until the server and all under it are gone, and give its status."""
        if self.process is None:
            return None
        descendants = self.descendants() if self.process.poll() is None else []
        process, self.process = self.process, None
        try:
            process.send_signal(how)
            process.wait(30)
            until(lambda: not any(map(alive, descendants)), 30)
        finally:
            process.kill()
            process.stdout.close()
            for straggler in filter(alive, descendants):
                straggler.kill()
            self.http.close()
        return process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
