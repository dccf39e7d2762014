"""A real PostgreSQL for tests, in a folder of its own and on a free port of loopback."""

import itertools
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg

from tests.servers import free_port, lacking, until


def program(name):
    """The path of one of PostgreSQL's programs, which Debian keeps off the PATH."""
    debian = Path("/usr/lib/postgresql").glob(f"*/bin/{name}")
    newest = max(debian, key=lambda path: float(path.parts[-3]), default=None)
    return newest or shutil.which(name) or lacking("PostgreSQL")


class Postgres:
    """Started again, it keeps its port and its data."""

    def __init__(self):
        initdb = program("initdb")
        self.port, self.process, self._numbers = free_port(), None, itertools.count(1)
        # Not under pytest's folder, which only its owner may enter: PostgreSQL refuses to be root.
        self.folder = Path(tempfile.mkdtemp(prefix="nm-postgres-"))
        self._as_owner = {"cwd": self.folder}
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(self.folder, nobody.pw_uid, nobody.pw_gid)
            self._as_owner |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        options = ["--username=nmservice", "--auth=trust", "--encoding=UTF8", "--locale=C.UTF-8"]
        command = [initdb, "--no-sync", *options, "data"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self._as_owner)

    def start(self):
        command = [program("postgres"), "-D", "data", "-h", "127.0.0.1", "-p", str(self.port)]
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen([*command, "-k", ""], stderr=log, **self._as_owner)
        until(self._answers)
        return self

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        try:
            return self.execute("SELECT 1")
        except psycopg.OperationalError:
            return False

    def stop(self, crash=False):
        """Shut down. After a `crash`, the next start must recover from the write-ahead log."""
        if self.process:
            self.process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
            self.process.wait(60)
            self.process = None

    def url(self, database="postgres"):
        return f"postgresql://nmservice@127.0.0.1:{self.port}/{database}"

    def execute(self, statement, url=None):
        """Run one statement, and give its rows if it has any."""
        with psycopg.connect(url or self.url(), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def new_database(self):
        """The URL of a new, empty database."""
        name = f"test{next(self._numbers)}"
        self.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop(crash=True)  # quicker, as it writes nothing
        shutil.rmtree(self.folder)
