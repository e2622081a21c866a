"""A headless Chromium, which the page's tests share."""

import shutil

import pytest

from tests.support import unavailable


@pytest.fixture(scope="module")
def chromium():
    """Not for the whole session: while Playwright runs, no other test can start an event loop here."""
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        unavailable("Chromium is not installed; run `make test`")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program, args=["--disable-quic", "--disable-gpu"]
        )
        yield browser
        browser.close()


@pytest.fixture
def page(chromium):
    """A tab. `page.complaints` has what reaches its console, and `page.requests` what it loads."""
    from playwright.sync_api import expect

    expect.set_options(timeout=60_000)
    tab = chromium.new_page(viewport={"width": 1440, "height": 900})
    tab.set_default_timeout(60_000)
    tab.complaints, tab.requests = [], []
    tab.on("console", lambda message: tab.complaints.append(message.text))
    tab.on("pageerror", lambda error: tab.complaints.append(str(error)))
    tab.on("request", lambda request: tab.requests.append(request.url))
    yield tab
    tab.close()
