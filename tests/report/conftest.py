import contextlib
import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@pytest.fixture
def opened():
    """Opens a file in Chromium. It must load nothing else, and say nothing."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("no chromium on PATH")

    @contextlib.contextmanager
    def opened(path, **options):
        address, noise = Path(path).absolute().as_uri(), []
        with sync_playwright() as playwright:
            browser = playwright.chromium.launch(executable_path=chromium, args=QUIET)
            page = browser.new_page(**options)
            for event in ("console", "pageerror", "dialog"):
                page.on(event, lambda said: noise.append(said))
            page.on("request", lambda asked: noise.append(asked.url))
            page.goto(address)
            yield page
        assert [each for each in noise if not str(each).startswith("data:")] == [address]

    return opened


@pytest.fixture
def browse(opened):
    """Gives a page's text and the titles of its figures, once all is found well."""

    def browse(path):
        with opened(path) as page:
            drawn = page.evaluate("[...document.images].map(i => [i.alt, i.naturalWidth])")
            text, scripts = page.inner_text("body"), page.locator("script").count()
        assert scripts == 0
        assert all(width > 300 for _, width in drawn)
        assert "could not be drawn" not in text
        return text, [title for title, _ in drawn]

    return browse
