"""What a person does on many pages."""

import os
from pathlib import Path

from playwright.sync_api import Page, expect

from .browser import assert_accessible, assert_fits


def check(page: Page, name: str) -> None:
    """The page fits and is accessible. PENSTOCK_SCREENSHOTS names a folder for a picture of it."""
    if folder := os.environ.get("PENSTOCK_SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=True)
    assert_fits(page)
    assert_accessible(page)


def go(page: Page, title: str) -> None:
    """Through the navigation."""
    page.get_by_role("navigation", name="Pages").get_by_role("link", name=title, exact=True).click()
    expect(page.get_by_role("heading", level=1)).to_have_text(title)


def fill(page: Page, fields: dict[str, str]) -> None:
    for label, text in fields.items():
        field = page.get_by_label(label, exact=True)
        if field.evaluate("it => it.tagName") == "SELECT":
            field.select_option(label=text)
        else:
            field.fill(text)


def press(page: Page, button: str, fields: dict[str, str] | None = None) -> None:
    """Sends a form, says yes if it asks, and waits for the next page."""
    fill(page, fields or {})
    target = page.get_by_role("button", name=button, exact=True).first
    if target.evaluate("it => 'confirm' in it.form.dataset"):
        page.once("dialog", lambda dialog: dialog.accept())
    with page.expect_navigation():
        target.click()


def sign_in(page: Page, console_url: str, token: str) -> Page:
    page.goto(f"{console_url}/ui")
    press(page, "Sign in with the key", {"Gateway key": token})
    expect(page.get_by_role("heading", level=1)).to_have_text("Overview")
    return page
