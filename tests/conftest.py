import gc
import os
import shutil
import tempfile
from unittest import mock

import pytest
from hypothesis import settings

for library in ("OPENBLAS", "OMP", "MKL"):  # read when NumPy is imported; on small matrices, more threads only spin
    os.environ[f"{library}_NUM_THREADS"] = "1"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """Make the folder in which `support.once` keeps its answers. The workers of xdist inherit it."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="powerbandit-tests-")
        os.environ["POWERBANDIT_TEST_ANSWERS"] = folder.name
        config.add_cleanup(folder.cleanup)


def pytest_collection_finish():
    """The collector would otherwise search every imported module, again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def _each_population_once():
    """A small study's expected sums take longer than most tests of it. Those of a pilot are always made afresh."""
    from powerbandit.planning import prepared

    populations, population_of = {}, prepared.population_of

    def remembered(model, pilot):
        if pilot is not None:
            return population_of(model, pilot)
        if (key := (repr(model.study), repr(model.study.model_dump(exclude_unset=True)))) not in populations:
            populations[key] = population_of(model, pilot)
        return populations[key]

    with mock.patch.object(prepared, "population_of", remembered):
        yield


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=path, args=["--disable-gpu", "--disable-software-rasterizer"]
        )
        yield browser
        browser.close()


@pytest.fixture
def page(browser):
    """A page in a real Chromium, with no other test's storage."""
    with browser.new_page(viewport={"width": 1100, "height": 900}, reduced_motion="reduce") as page:
        yield page
