import shutil
from collections.abc import Callable, Iterator
from typing import Any

import pytest
from playwright.sync_api import Browser, Page, sync_playwright

from .browser import DESKTOP, FLAGS, watch


# Playwright runs an event loop in this thread, which must be gone before other packages start theirs.
@pytest.fixture(scope="package")
def browser() -> Iterator[Browser]:
    path = shutil.which("chromium")
    assert path, "there is no chromium on PATH"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture
def new_page(browser: Browser) -> Iterator[Callable[..., Page]]:
    """Opens a page with cookies of its own, given a context's options. An error in its console fails the test."""
    opened: list[tuple[Page, list[str]]] = []

    def open(**options: Any) -> Page:
        page = browser.new_context(**({"viewport": DESKTOP} | options)).new_page()
        page.set_default_timeout(20_000)
        opened.append((page, watch(page)))
        return page

    yield open
    for page, _ in opened:
        page.context.close()
    assert [error for _, errors in opened for error in errors] == []


@pytest.fixture
def page(new_page: Callable[..., Page]) -> Page:
    return new_page()
