"""What every page must be in a browser: quiet, accessible, and no wider than its window."""

import functools
from importlib.resources import files

from playwright.sync_api import ConsoleMessage, Page

DESKTOP, PHONE = {"width": 1360, "height": 900}, {"width": 375, "height": 740}
LOOKS = {"light": {}, "dark": {"color_scheme": "dark"}, "phone": {"viewport": PHONE}}
# Without these, Chromium calls home.
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def watch(page: Page) -> list[str]:
    """Gathers the page's errors from now on. Chromium reports a breach of the CSP as one."""
    errors: list[str] = []
    refused: set[str] = set()

    def note(message: ConsoleMessage) -> None:
        # A page that comes with an error's status is logged too, and whether that is right is for the test to say.
        is_own_status = message.text.startswith("Failed to load resource") and message.location["url"] in refused
        if message.type == "error" and not is_own_status:
            errors.append(f"{message.text} ({message.location['url']})")

    page.on("request", lambda request: refused.add(request.url) if request.is_navigation_request() else None)
    page.on("console", note)
    page.on("pageerror", lambda error: errors.append(str(error)))
    return errors


@functools.cache
def _axe() -> str:
    return (files("axe_playwright_python") / "axe.min.js").read_text(encoding="utf-8")


def assert_accessible(page: Page) -> None:
    """No serious or critical finding of axe-core."""
    # The debugger's evaluation is not subject to the CSP. Preloading would be, and only serves experimental rules.
    page.evaluate(_axe())
    found = page.evaluate("axe.run({preload: false, resultTypes: ['violations']}).then(it => it.violations)")
    grave = [
        f"{violation['id']}: {node['html'][:200]}: {node['failureSummary']}"
        for violation in found
        if violation["impact"] in ("serious", "critical")
        for node in violation["nodes"][:3]
    ]
    assert not grave, "\n".join([page.url, *grave])


def assert_fits(page: Page) -> None:
    """Nothing makes the whole page scroll sideways."""
    width, window = page.evaluate("[document.documentElement.scrollWidth, document.documentElement.clientWidth]")
    assert width <= window, f"{page.url} is {width} px wide in a window of {window}"
