"""Ends the processes of one Ray, and no others."""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

PATIENCE = 3.0


def end_session(leader: int, home: Path) -> None:
    """Kill all that the driver `leader` started, and the driver unless it is this process.

    Ray's processes share the driver's session. Simulators have sessions of their own, under
    watchdogs that end them, and remove their folders, once their worker is gone.
    """
    deadline = time.monotonic() + PATIENCE
    # A raylet may start a worker just as it is killed, so look again until none is left.
    while (members := list(_members(leader))) and time.monotonic() < deadline:
        for process in members:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.01)
    shutil.rmtree(home, ignore_errors=True)


def _members(session: int) -> Iterator[psutil.Process]:
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if pid != os.getpid() and os.getsid(pid) == session:
                process = psutil.Process(pid)
                if process.status() != psutil.STATUS_ZOMBIE:
                    yield process
