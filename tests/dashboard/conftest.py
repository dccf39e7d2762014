from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from tests import browsers

PATIENCE = 60_000
expect.set_options(timeout=PATIENCE)


@pytest.fixture(scope="module")
def browser():
    with browsers.chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    """Its test fails on a console error, or on a request to another host."""
    with browser.new_context(viewport=browsers.LAPTOP) as context:
        context.set_default_timeout(PATIENCE)
        page = context.new_page()
        page.errors, hosts = [], set()
        page.on("console", lambda said: said.type == "error" and page.errors.append(said.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("dialog", lambda box: (page.errors.append(f"alert {box.message}"), box.dismiss()))
        page.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
        yield page
    assert page.errors == []
    assert hosts <= {"127.0.0.1", None}
