"""Every page with a week of traffic and with none."""

import pytest
from playwright.sync_api import expect
from traffic.log.proxies import Api
from traffic.resources import mock

from ..browser import LOOKS, PHONE, assert_accessible
from ..steps import check
from .reading import PATHS, visit


@pytest.mark.parametrize("look", LOOKS)
def test_with_a_week_of_traffic(demo, new_page, look):
    page, api = new_page(**LOOKS[look]), Api(demo.console_url)
    failed = api.read("/api/traces", route="chat", failed="true")["items"][0]
    longest = max(api.read("/api/v1/sessions")["sessions"], key=lambda it: it["request_count"])
    paths = {path.removeprefix("/ui").strip("/") or "overview": path for path in PATHS} | {
        "request": f"/ui/requests/{failed['id']}",
        "session": f"/ui/sessions/{longest['session_id']}",
        "project": "/ui/projects?project=support",
        "user": f"/ui?user_id={longest['user_id']}&range=30d",
    }
    for name, path in paths.items():
        visit(page, demo.console_url + path)
        expect(page.locator(".empty")).to_have_count(0)
        expect(page.get_by_text("Generated traffic.")).to_be_visible()
        check(page, f"week-{look}-{name}")


@pytest.mark.parametrize("look", LOOKS)
def test_with_none(serve, new_page, look):
    gateway, page = serve(mock("mock")), new_page(**LOOKS[look])
    for path in PATHS:
        visit(page, gateway.console_url + path)
        expect(page.locator(".empty")).to_be_visible()
        expect(page.get_by_text("Generated traffic.")).to_have_count(0)
        check(page, f"none-{look}-{path.removeprefix('/ui').strip('/') or 'overview'}")


@pytest.mark.parametrize("scheme", ["light", "dark"])
@pytest.mark.parametrize("color", ["#ffff00", "#000000", "#00ff7f"])
def test_any_brand_colour_can_be_read(run, new_page, scheme, color):
    spec = f"{{releasePolicy: Immediate, policy: {{auth: {{required: false}}}}, console: {{color: '{color}'}}}}"
    gateway = run(f"{{apiVersion: penstock.dev/v1alpha1, kind: Gateway, metadata: {{name: penstock}}, spec: {spec}}}")
    page = visit(new_page(color_scheme=scheme), f"{gateway.console_url}/ui/requests?model=m")
    assert page.evaluate("getComputedStyle(document.documentElement).getPropertyValue('--brand')") == color
    assert_accessible(page)


def test_the_keyboard_skips_the_navigation(demo, page):
    visit(page, f"{demo.console_url}/ui")
    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Skip to the content")).to_be_in_viewport()
    for key in ("Enter", "Tab", "Enter"):
        page.keyboard.press(key)
    page.wait_for_url("**/ui?range=1h")


def test_a_phone_has_a_menu_and_filters_without_scripts(demo, new_page):
    page = visit(new_page(viewport=PHONE, java_script_enabled=False), f"{demo.console_url}/ui")
    requests = page.get_by_role("navigation", name="Pages").get_by_role("link", name="Requests")
    expect(requests).to_be_hidden()
    page.get_by_role("button", name="Menu").click()
    requests.click()
    page.get_by_label("Status").fill("403")
    page.get_by_role("button", name="Filter").click()
    expect(page.locator("tbody .badge").first).to_have_text("403 prompt_blocked")
