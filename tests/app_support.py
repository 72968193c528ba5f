"""Starting the app, and using its page, for the tests and the benchmark."""

import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace


@contextmanager
def running_app(**options):
    command = [sys.executable, "-m", "powerbandit", "app", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield SimpleNamespace(address=process.stdout.readline().split()[-1], process=process)
        finally:
            process.terminate()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def show(page, screen):
    page.get_by_role("tab", name=screen).click()


def field(page, label):
    """The one field with this label that is on the screen."""
    return page.get_by_label(label, exact=True).locator("visible=true")


def open_example(page, name):
    press(page, "An example")
    page.locator(f".dropdown-item[data-value='{name}']").click()
    page.get_by_text(f"Opened {name}.toml").wait_for()
    page.locator(".solved").wait_for()


def download(page, name, folder):
    with page.expect_download() as started:
        page.get_by_role("link", name=name, exact=True).and_(page.locator(":not(.disabled)")).click()
    started.value.save_as(path := folder / started.value.suggested_filename)
    return path
