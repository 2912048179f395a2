import os

import pytest

from tests.report.chromium import find_chromium, launch


# Not for the whole test run: Playwright keeps an event loop going, which would disturb Dask's.
@pytest.fixture(scope="module")
def browser():
    program = find_chromium()
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield launch(playwright, program)


@pytest.fixture
def visit(browser, tmp_path):
    """Write a report and open the file. The test fails if the page complains or asks for more."""
    from bdsvd_dask import report

    path, trouble, requests, pages = tmp_path / "report.html", [], [], []

    def open_report(result, scripts=True, **tables):
        report.write(result, path, **tables)
        pages.append(page := browser.new_page(java_script_enabled=scripts))
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", trouble.append)
        page.on("console", trouble.append)
        page.goto(path.as_uri())
        if scripts:
            page.wait_for_selector("#query")
        return page

    yield open_report
    for page in pages:
        page.close()
    assert not trouble
    assert {url for url in requests if not url.startswith("data:")} == {path.as_uri()}
