"""The pages that change things."""

import base64

import pytest
from management.conftest import new_site, site
from management.site import PASSWORD, token
from playwright.sync_api import expect

from standalone import resource

from .browser import LOOKS
from .steps import check, go, press, sign_in

__all__ = ["new_site", "site"]
MARKUP = '"><img src=x onerror=alert(1)>'
PAGES = ["providers", "playground", "releases", "config", "keys", "members", "audit", "account", "projects/new"]


def as_owner(page, site):
    return sign_in(page, site.nobody.url, token("owner"))


@pytest.mark.parametrize("look", LOOKS)
def test_they_can_be_used_with_things_in_them(new_site, new_page, look):
    opened = resource("Release", "r1", sequence=1, state="Active", author="platform", description="The first")
    site, page = new_site(opened, releasePolicy="Gated", console={"signup": "Open"}), new_page(**LOOKS[look])
    ada = site.owner.invite("ada@example.com", "admin")
    site.owner.ok("POST", "/api/v1/invitations", {"email": "grace@example.com"})
    ada.ok("POST", "/api/v1/projects", {"name": "Checkout", "limits": {"costPerMonth": "100"}})
    ada.ok("PUT", f"/api/v1/projects/checkout/members/{ada.id}", {"role": "admin"})
    ada.new_key(name="Checkout", project="checkout", environment="production", scopes=["provider:mock"])
    digest = ada.ok("GET", "/api/v1/releases")["served"]
    ada.ok("POST", "/api/v1/providers", {"name": "second", "type": "Mock", "models": ["small", "large"]})
    canary = {"steps": [{"percent": 10, "duration": "1h"}, {"percent": 50, "duration": "1h"}]}
    ada.ok("POST", "/api/v1/releases", {"state": "Published", "digest": digest, "canary": canary})

    for path in ("signup", "login"):
        page.goto(f"{site.nobody.url}/ui/{path}")
        check(page, f"forms-{look}-{path}")
    press(page, "Sign in", {"Email address": "ada@example.com", "Password": PASSWORD})
    for path in [*PAGES, "projects/checkout/settings", "providers/second/settings", "releases/diff"]:
        assert page.goto(f"{site.nobody.url}/ui/{path}").status == 200
        check(page, f"forms-{look}-{path.replace('/', '-')}")
    assert page.goto(f"{site.nobody.url}/ui/nothing").status == 404
    check(page, f"forms-{look}-missing")


def test_on_a_laptop_they_open_without_a_login_and_say_what_to_do(run, page):
    laptop = run("# Nothing yet\n")
    for path in PAGES:
        assert page.goto(f"{laptop.console_url}/ui/{path}").status == 200
        if path in ("providers", "playground", "keys", "members", "audit"):
            expect(page.locator(".empty")).to_be_visible()
        check(page, f"forms-none-{path.replace('/', '-')}")

    go(page, "Providers")
    press(page, "Add provider", {"Name": "mine", "Format": "Mock", "Models": "small"})
    assert laptop.chat("small").served_by == "mine"


@pytest.mark.parametrize(
    ("path", "button", "fields", "saying"),
    [
        ("keys", "Create key", {"Name": MARKUP, "Role": "Viewer", "Environment": "no spaces"}, "environment"),
        ("providers", "Add provider", {"Name": "x", "Format": "Ollama", "Address": MARKUP}, "baseUrl"),
        ("projects/new", "Create project", {"Name": MARKUP, "Id": "x", "Dollars a day": "many"}, "costPerDay"),
        ("config", "Deploy", {"What is served": f"</textarea>{MARKUP}: ["}, "line 1"),
        ("playground", "Send", {"Message": f"</textarea>{MARKUP}", "Model": "unknown"}, "404"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_a_refused_form_says_why_and_keeps_what_was_typed(site, page, path, button, fields, saying):
    as_owner(page, site).goto(f"{site.nobody.url}/ui/{path}")
    ids = {page.get_by_label(label, exact=True).get_attribute("id"): text for label, text in fields.items()}
    press(page, button, fields)
    expect(page.get_by_role("alert")).to_contain_text(saying, ignore_case=True)
    assert {id: page.input_value(f"#{id}") for id in ids} == ids
    expect(page.locator("main img")).to_have_count(0)


def test_a_wrong_password_keeps_the_address_and_a_login_leads_only_to_the_console(site, page):
    site.owner.invite("ada@example.com", "member")
    page.goto(f"{site.nobody.url}/ui/login?next=//localhost:1/ui")
    press(page, "Sign in", {"Email address": "ada@example.com", "Password": "not the password"})
    expect(page.get_by_role("alert")).to_be_visible()
    assert "not the password" not in page.content()
    press(page, "Sign in", {"Password": PASSWORD})
    assert page.url == f"{site.nobody.url}/ui"


def test_the_playground_holds_a_conversation_through_the_gateway(new_site, provider, page):
    vendor = resource("Provider", "vendor", type="OpenAI", baseUrl=provider.url)
    site = new_site(vendor, resource("Route", "talk", models=["talk"], targets=[{"provider": "vendor"}]))
    go(as_owner(page, site), "Playground")
    press(page, "Send", {"Model": "talk", "System prompt": "Be brief", "Temperature": "0.5", "Message": MARKUP})
    press(page, "Send", {"Message": "And then?"})
    said = ["Be brief", MARKUP, "Hello", "And then?"]
    assert [it["content"] for it in provider.last.json["messages"]] == said
    assert provider.last.json["temperature"] == 0.5
    expect(page.locator(".turn p")).to_have_text([*said[1:], "Hello"])
    check(page, "forms-playground-conversation")


def test_the_gateway_sets_the_name_the_logo_and_secure_cookies(new_site, page):
    image = b'<svg xmlns="http://www.w3.org/2000/svg" width="28" height="28"><circle cx="14" cy="14" r="14"/></svg>'
    logo = f"data:image/svg+xml;base64,{base64.b64encode(image).decode()}"
    site = new_site(console={"name": "<b>Acme</b>", "logo": logo, "url": "https://llm.example.com"})
    page.goto(f"{site.nobody.url}/ui/login")
    expect(page.locator(".brand")).to_have_text("<b>Acme</b>")
    assert page.locator(".brand img").evaluate("it => it.naturalWidth") == 28
    assert "; Secure" in site.nobody.page("POST", "/ui/login", key=token("owner")).headers["set-cookie"]
