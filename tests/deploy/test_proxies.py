"""The service behind a real nginx, and its database behind a real PgBouncer."""

import os
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress

import httpx
import pytest
from playwright.sync_api import expect

from tests import browsers, services
from tests.deploy.slurm import program
from tests.faults.trials import EXPRESSION, SEARCH, result, unbroken_result
from tests.manual import blocks
from tests.servers import Server, free_port, until

pytestmark = pytest.mark.slow

NGINX = """
daemon off; pid {folder}/pid; error_log stderr; master_process off;
events {{}}
http {{
  access_log off;
  client_body_temp_path {folder}; proxy_temp_path {folder};
  fastcgi_temp_path {folder}; uwsgi_temp_path {folder}; scgi_temp_path {folder};
  server {{ listen 127.0.0.1:{port}; {location} }}
}}
"""
PGBOUNCER = """
[databases]
{name} = host=127.0.0.1 port={behind} user=nmservice
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 3
"""


@contextmanager
def listening(command, port):
    def answers():
        assert process.poll() is None
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    with subprocess.Popen(command) as process:
        try:
            until(answers)
            yield
        finally:
            process.kill()


@contextmanager
def behind_nginx(folder, strips):
    """A service with the manual's `location` in front, and otherwise nginx's defaults."""
    port, (location,) = free_port(), blocks("operations.md", "nginx")
    with services.service(folder / "db", root_path="" if strips else "/nm") as api:
        location = location.replace("http://127.0.0.1:8000/", api.url + "/" * strips)
        (folder / "conf").write_text(NGINX.format(folder=folder, port=port, location=location))
        api.url = f"http://127.0.0.1:{port}/nm"
        options = {"headers": api.http.headers, "timeout": 70, "trust_env": False}
        with (
            listening([program("nginx", "nginx"), "-c", folder / "conf"], port),
            httpx.Client(base_url=api.url, **options) as api.http,
        ):
            yield api


def test_the_longest_wait_and_a_large_job_pass_through_nginx(tmp_path):
    with behind_nginx(tmp_path, strips=True) as api:
        files = {"mesh": "0" * 5_000_000}
        id = api.submit({"x0": [0], "objective": {"type": "external"}, "files": files})
        assert api.job(id, wait=60)["status"] == "running"


@pytest.mark.parametrize("strips", [True, False], ids=["stripped", "passed on"])
def test_the_dashboard_works_under_a_prefix(tmp_path, strips):
    with behind_nginx(tmp_path, strips) as api, browsers.chromium() as browser:
        page, faults = browser.new_page(), []
        browsers.sign_in(page, api)
        page.on("response", lambda answer: answer.status >= 400 and faults.append(answer.url))
        page.get_by_role("link", name="Submit a job").click()
        browsers.button(page, "Submit").click()
        expect(page.locator("#verdict")).to_contain_text("Converged", timeout=60_000)
        assert page.url.startswith(f"{api.url}/jobs/")
        browsers.open_drawn(page, page.url)
        assert page.locator("#plot-value .trace").count()
        assert faults == []


def test_two_servers_share_a_database_through_pgbouncer(postgres, postgres_url, tmp_path):
    port, name = free_port(), postgres_url.rpartition("/")[2]
    settings = postgres.folder / "pgbouncer.ini"  # where nobody may read it
    settings.write_text(PGBOUNCER.format(name=name, behind=postgres.port, port=port))
    as_nobody = ["--user", "nobody"] * (os.geteuid() == 0)
    options = "--pool", "process", "--database", f"postgresql://nmservice@127.0.0.1:{port}/{name}"
    unbroken, job = unbroken_result(tmp_path), SEARCH | {"objective": EXPRESSION}
    with (
        listening([program("pgbouncer", "pgbouncer"), *as_nobody, settings], port),
        Server(tmp_path / "one", *options) as active,
        Server(tmp_path / "two", *options) as standby,
    ):
        ids = [server.submit(job) for server in (active.start(), standby.start()) for _ in range(3)]
        until(lambda: standby.job(ids[0])["progress"]["runs"] > 20)
        active.stop(signal.SIGKILL)
        assert [result(standby, id) for id in ids] == [unbroken] * 6
        assert '"level": "error"' not in active.log.read_text() + standby.log.read_text()
