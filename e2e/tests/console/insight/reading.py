"""Reads a page as a person would, and holds what all tests of these pages share."""

from playwright.sync_api import Locator, Page

LISTS = ["", "/requests", "/sessions", "/users", "/properties", "/routes", "/experiments", "/guardrails"]
PATHS = [f"/ui{path}" for path in (*LISTS, "/limits", "/projects")]


def visit(page: Page, url: str, status: int = 200) -> Page:
    reply = page.goto(url)
    assert reply
    assert reply.status == status, page.inner_text("body")
    return page


def tiles(page: Page) -> dict[str, str]:
    return dict(page.locator(".tiles > div").evaluate_all("all => all.map(it => it.innerText.split('\\n', 2))"))


def rows(within: Page | Locator, label: str) -> list[dict[str, str]]:
    """Each row of a table, by the headings of its columns."""
    read = "all => all.map(row => [...row.cells].map(cell => cell.textContent.trim()))"
    heads, *body = within.get_by_role("table", name=label, exact=True).locator("tr").evaluate_all(read) or [[]]
    return [dict(zip(heads, row, strict=True)) for row in body]


def number(text: str) -> float:
    """The first in a cell."""
    return float(text.split()[0].strip("$%").replace(",", ""))


def request_ids(page: Page) -> list[str]:
    links = page.locator("main a[href^='/ui/requests/req_']")
    return links.evaluate_all("all => all.map(link => link.pathname.split('/').pop())")
