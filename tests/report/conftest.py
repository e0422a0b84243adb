import os
import shutil

import pytest

from kairosis_stream.report import write_report
from tests.needs import need
from tests.report.pages import SCRIPT, awkward_archive

# Without these, Chromium itself calls home.
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


# Not for the session: while Playwright is open, its event loop would stop later tests from starting one.
@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    found = (shutil.which(name) for name in ("chromium", "chromium-browser", "google-chrome"))
    path = os.environ.get("KAIROSIS_CHROMIUM") or next(filter(None, found), None)
    need(path, "Chromium: put it on PATH, or set KAIROSIS_CHROMIUM")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=[*QUIET, "--disable-gpu"])


@pytest.fixture
def visit(browser):
    """Open a report. The test fails if the page logs anything, throws, opens a dialog or fetches anything."""
    trouble, contexts = [], []

    def open_page(path, fragment="", width=1280, **options):
        contexts.append(browser.new_context(viewport={"width": width, "height": 900}, **options))
        page = contexts[-1].new_page()
        page.on("console", lambda message: trouble.append(message.text))
        page.on("pageerror", lambda error: trouble.append(str(error)))
        page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
        page.on(
            "request", lambda request: request.url.startswith(path.as_uri()) or trouble.append(request.url)
        )
        page.goto(path.as_uri() + fragment)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert trouble == []


@pytest.fixture(scope="session")
def awkward():
    return awkward_archive()


@pytest.fixture(scope="session")
def awkward_page(awkward, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "awkward.html"
    write_report(awkward, path, title=SCRIPT, jobs=1)
    return path
