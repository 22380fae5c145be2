import pytest

from images.made import require_tool


@pytest.fixture(scope="package")
def browser():
    executable = require_tool("chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable)


@pytest.fixture
def visit(browser):
    """Open a page offline. The test fails if it raises, complains, opens a dialog or asks for another file."""
    context = browser.new_context(offline=True, has_touch=True)
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: request.is_navigation_request() or faults.append(request.url))

    def open_page(path, screen=None):
        page.set_viewport_size(screen or {"width": 1200, "height": 800})
        page.goto(path.as_uri())
        if page.locator("#viewer").count():
            page.wait_for_selector("#viewer[data-ready]")
        return page

    yield open_page
    context.close()
    assert faults == []
