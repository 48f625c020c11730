"""From the first sign-in to a rollback, on a laptop and in a cluster."""

from contextlib import closing

import pytest
from management.site import PASSWORD, gateway, key, token
from playwright.sync_api import expect

from in_cluster.observing import proxy, reaches
from standalone import Client, as_yaml, resource
from testcluster import wait_for

from .steps import check, go, press, sign_in

PROMPT = "<script>alert('Is this text?')</script>"


def manifests(**spec):
    policy = {"logging": {"captureBodies": True}}
    return [
        gateway({"manage": True}, releasePolicy="Gated", policy=policy, **spec),
        key("owner", role="Owner"),
        resource("Provider", "mock", type="Mock", models=[{"name": "listed"}]),
        resource("Release", "r1", sequence=1, state="Active"),
    ]


@pytest.fixture(params=["standalone", pytest.param("cluster", marks=pytest.mark.xdist_group("cluster"))])
def urls(request):
    """Those of the traffic and of the console."""
    if request.param == "standalone":
        standalone = request.getfixturevalue("run")(manifests())
        return standalone.url, standalone.console_url
    namespace = request.getfixturevalue("namespace")
    namespace.apply(*manifests(storage={"sqlite": {}}))
    reaches(namespace, "Serving", "gateway/penstock", "provider/mock", "gatewaykey/owner")
    return proxy(namespace).url(), proxy(namespace).url(4001)


def route(to):
    return as_yaml([resource("Route", "chat", models=["chat"], targets=[{"provider": "mock", "model": to}])])


def test_a_key_a_request_a_session_a_release_and_a_rollback(urls, page):
    url, console_url = urls

    def call(key, model):
        with closing(Client(url, {"authorization": f"Bearer {key}", "x-penstock-session-id": "visit-1"})) as client:
            return client.chat(model, messages=[{"role": "user", "content": PROMPT}])

    def served():
        return call(token("owner"), "chat").headers["x-penstock-model"]

    # The first Owner invites themselves with the Gateway's key.
    sign_in(page, console_url, token("owner"))
    go(page, "Members")
    press(page, "Invite", {"Email address": "ada@example.com", "Role": "Owner"})
    invitation = page.inner_text("#invitation")
    press(page, "Sign out")
    page.goto(invitation)
    press(page, "Join", {"Password": PASSWORD})
    press(page, "Sign out")
    page.goto(f"{console_url}/ui/keys")
    press(page, "Sign in", {"Email address": "ada@example.com", "Password": PASSWORD})
    assert {(it["httpOnly"], it["sameSite"]) for it in page.context.cookies()} == {(True, "Lax")}

    press(page, "Create key", {"Name": "Checkout"})
    made = page.inner_text("#token")
    check(page, "journey-key")
    first, second = (call(made, "listed").headers["x-penstock-request-id"] for _ in range(2))

    go(page, "Keys")
    assert made not in page.content()
    page.get_by_role("link", name="Checkout").click()
    link = page.locator(f"main a[href^='/ui/requests/{first}']")
    wait_for(lambda: page.reload() and page.locator(f"main a[href^='/ui/requests/{second}']").count(), "the records")
    link.click()
    expect(page.get_by_role("region", name="Conversation").get_by_text(PROMPT, exact=True)).to_be_visible()
    page.get_by_role("link", name="visit-1").click()
    expect(page.locator(".timeline > li")).to_have_count(2)
    check(page, "journey-session")

    go(page, "Keys")
    press(page, "Revoke Checkout")
    assert call(made, "listed").status == 401

    go(page, "Releases")
    press(page, "Publish, and shut the gate")
    go(page, "Configuration")
    expect(page.get_by_text("The release gate is shut.")).to_be_visible()
    press(page, "Deploy", {"What is served": route("one")})
    expect(page.get_by_role("alert")).to_contain_text("Release")
    expect(page.get_by_label("Your manifests")).to_have_value(route("one"))
    check(page, "journey-gate")

    page.get_by_role("link", name="Open a Release").click()
    press(page, "Open a Release", {"What changes, and why": "A Route for chat"})
    go(page, "Configuration")
    press(page, "Deploy", {"What is served": route("one")})
    assert served() == "one"
    saved = {"name": "chat.yaml", "mimeType": "text/plain", "buffer": route("two").encode("utf-16")}
    page.get_by_label("Or upload a file").set_input_files(saved)
    press(page, "Deploy")
    assert served() == "two"
    check(page, "journey-deployed")

    go(page, "Releases")
    page.get_by_role("link", name="See the diff").first.click()
    expect(page.locator(".diff .removed, .diff .added")).to_have_text(["- one", "+ two"])
    check(page, "journey-diff")
    page.get_by_role("link", name="All Releases").click()
    press(page, "Roll back to this")
    assert served() == "one"
    check(page, "journey-rolled-back")

    go(page, "Audit log")
    actions = [it for it in page.locator("tbody .badge").all_inner_texts() if it.startswith(("key.", "config."))]
    assert actions == ["config.deploy", "config.deploy", "key.revoke", "key.create"]
    check(page, "journey-audit")
