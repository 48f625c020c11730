"""Whatever callers send is text, and whatever is typed into an address gets a page."""

from urllib.parse import quote

import pytest
from playwright.sync_api import expect
from traffic.log.proxies import Api
from traffic.resources import mock

from standalone import resource

from ..browser import PHONE, assert_fits
from .reading import PATHS, request_ids, rows, visit

MARKUP = "\"'></title></pre><img src=x id=planted><script>document.title=1</script>&amp;"


def test_markup_in_every_field_stays_text(serve, new_page):
    gateway = serve(mock("p"), resource("Project", "shop", displayName=MARKUP), logging={"captureBodies": True})
    api, page, long = Api(gateway.console_url), new_page(viewport=PHONE), MARKUP + "w" * 170
    said = {"messages": [{"role": MARKUP, "content": MARKUP + "w" * 50_000}]}
    tags = {"user_id": long, "session_id": long, "environment": MARKUP[:30], "<img id=planted>": long}
    bodies = {"request_body": said, "response_body": {"choices": [{"text": MARKUP}]}}
    [id] = api.ingest({"provider": long, "model": long, "path": MARKUP, "tags": tags, "input_tokens": 5} | bodies)
    assert api.post(f"/api/traces/{id}/feedback", {"score": 1, "comment": MARKUP}).status == 200

    filtered = [f"{path}?user_id={quote(long)}&model={quote(long)}&{quote(MARKUP)}={quote(MARKUP)}" for path in PATHS]
    for path in [*PATHS, *filtered, f"/ui/requests/{id}", f"/ui/sessions/{quote(long, safe='')}"]:
        visit(page, api.url + path)
        expect(page.locator("#planted, main script, main img")).to_have_count(0)
        assert_fits(page)
        if path.split("?")[0] not in ("/ui/routes", "/ui/experiments", "/ui/guardrails", "/ui/limits"):
            assert MARKUP in page.text_content("main"), path


@pytest.mark.parametrize("id", ["a/b?c#d", "..", ".", "-", "50% + ü", "javascript:alert(1)"])
def test_a_session_of_any_name_can_be_followed(serve, page, id):
    api = Api(serve(mock("p")).console_url)
    ids = api.ingest({"tags": {"session_id": id}})
    with visit(page, f"{api.url}/ui/sessions").expect_navigation():
        page.get_by_role("link", name=id, exact=True).click()
    assert request_ids(page) == ids


def test_a_wrong_filter_is_named_and_what_was_typed_is_kept(serve, page):
    url = serve(mock("p")).console_url
    visit(page, f"{url}/ui/requests?status=teapot&user_id=ana&from=yesterday", 400)
    expect(page.get_by_role("alert")).to_contain_text("status")
    for label, typed in {"Status": "teapot", "User": "ana", "From": "yesterday"}.items():
        expect(page.get_by_label(label, exact=True)).to_have_value(typed)


def test_no_address_breaks_a_page(serve, page):
    api = Api(serve(mock("p")).console_url)
    api.ingest({"tags": {"user_id": "ana"}})
    odd = ["from=0001-01-01", "to=9999-12-30", "from=9999-01-01", "to=1960-01-01", "offset=1000000", "name=%00'"]
    wrong = ["range=1y", "offset=-1", "cache=maybe", "from=2030-01-02&to=2030-01-01", "property=plan"]
    for path in PATHS:
        assert [api.request("GET", f"{path}?{query}").status for query in odd] == [200] * len(odd), path
    assert [api.request("GET", f"/ui?{query}").status for query in wrong] == [400] * len(wrong)
    assert api.request("GET", "/ui/requests?cursor=req_%C3%A9").status == 400
    assert api.request("GET", "/ui/users?sort=name").status == 400
    assert [api.request("GET", f"/ui/{list}/none").status for list in ("requests", "sessions")] == [404, 404]
    assert len(rows(visit(page, f"{api.url}/ui/users?from=0001-01-01&to=9999-12-30"), "Users")) == 1
