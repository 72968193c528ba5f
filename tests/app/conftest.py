import pytest
from app_support import running_app
from playwright.sync_api import expect

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def address():
    with running_app() as app:
        yield app.address


@pytest.fixture
def app(page, address):
    """The app in Chromium. It must ask no other machine for anything, and no script may fail."""
    faults = []
    page.on("pageerror", faults.append)
    page.on("request", lambda request: request.url.startswith((address, "data:")) or faults.append(request.url))
    page.set_default_timeout(60_000)
    page.goto(address)
    page.locator("#study-trial-participants").wait_for()
    yield page
    assert faults == []
    assert page.locator(".shiny-output-error").all_inner_texts() == []
    expect(page.locator("#stopped")).to_be_hidden()
