from contextlib import ExitStack
from functools import cache

import numpy as np
import pytest

from tests.review.browsers import PROGRAMS, Page, start_browser
from tests.support import write_raster


@pytest.fixture
def grey():
    """An image of 400 pixels a side, in which no colour of an outline occurs."""
    return write_raster("grey.tif", np.full((3, 400, 400), 100, "uint8"))


@pytest.fixture(scope="package")
def started(tmp_path_factory):
    """Gives a browser and its folder of downloads by name, and starts each only once."""
    with ExitStack() as stack:

        @cache
        def start(name):
            downloads = tmp_path_factory.mktemp("downloads")
            browser = stack.enter_context(start_browser(name, downloads))
            browser.set_window_size(1300, 900)
            browser.implicitly_wait(20)
            return browser, downloads

        yield start


@pytest.fixture(params=PROGRAMS)
def browser(request, started):
    return started(request.param)


@pytest.fixture
def show(browser):
    """Opens a report from its file. The test fails if the page's script has met an error."""
    pages = []

    def opened(result):
        assert not (pages and pages[-1].errors())
        pages.append(Page(*browser, result.output))
        return pages[-1]

    yield opened
    assert not (pages and pages[-1].errors())
