"""The system's Chromium, headless."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from tests.needs import need

TIMEOUT = 90_000  # ms
expect.set_options(timeout=TIMEOUT)


@contextmanager
def chromium():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    need(program, "Chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=["--no-proxy-server"])


@contextmanager
def opened(browser, url, **options):
    """A page that must log no error, and ask nothing of any other place."""
    errors, origin = [], url.rpartition("/")[0] if url.startswith("file:") else url
    with browser.new_context(**options) as context:
        page = context.new_page()
        page.set_default_timeout(TIMEOUT)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(str(error)))
        page.on("request", lambda request: request.url.startswith((origin, "data:")) or errors.append(request.url))
        page.goto(url)
        yield page
    assert errors == []
