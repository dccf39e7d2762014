"""Starts a server in a temporary folder, fits the model through it, and stops it."""

import os
import secrets
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from nmservice import Client

MEANINGS = {
    "birth": "hare birth",
    "predation": "predation",
    "death": "lynx death",
    "growth": "lynx growth",
    "hares": "hares in 1900",
    "lynx": "lynx in 1900",
}


@contextmanager
def temporary_server():
    """A client of a new server on a free port. Settings meant for a real server are left out."""
    token = secrets.token_urlsafe()
    environment = {name: text for name, text in os.environ.items() if "NMSERVICE_" not in name}
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        server = subprocess.Popen(
            [sys.executable, "-m", "nmservice", "serve", "--port", "0", "--data-dir", folder],
            env={**environment, "NMSERVICE_TOKEN": token},
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        )
        try:
            if not (announcement := server.stdout.readline()):
                log.seek(0)
                sys.exit(f"The server did not start:\n{log.read()}")
            print(announcement, end="", flush=True)
            with Client(announcement.split()[-1], token, retry_seconds=10) as client:
                yield client
        finally:
            server.terminate()
            server.communicate()


def main():
    with temporary_server() as client:
        print("Fitting the Lotka-Volterra equations to the pelts of 1900-1920", flush=True)
        job = client.submit(Path(__file__).with_name("job.yaml")).wait(600, progress=True)
    if not job.stop.converged:
        sys.exit(f"The fit did not converge: {job.stop.message}")
    print(f"\n{job.stop.message}")
    print(f"{job.progress.evaluations} evaluations in {job.timing.seconds:.1f} s\n")
    for name, value in job.best.variables.items():
        print(f"{MEANINGS[name]:15}{value:<#8.4g} +/- {job.fit.standard_errors[name]:#.2g}")
    print(f"{'misfit':15}{job.best.f:.6g}")


if __name__ == "__main__":
    main()
