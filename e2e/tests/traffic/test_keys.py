"""Who may call, and where their key must never go."""

import hashlib
import re

import pytest

from standalone import CHAT, resource
from testcluster import wait_for

from .resources import bearer, credential, key, mock, route, token, upstream

TOKEN = token("app")
PLACES = {
    "own": {"X-Penstock-Key": TOKEN},
    "bearer": bearer(TOKEN),
    "lower-case bearer": {"authorization": f"bearer {TOKEN}"},
    "x-api-key": {"x-api-key": TOKEN},
    "api-key": {"api-key": TOKEN},
}


@pytest.mark.parametrize("place", PLACES)
def test_a_key_is_accepted_in_each_header_and_never_goes_upstream(serve, provider, place):
    gateway = serve(upstream("p", provider.url, routePrefix="/p"), route("routed", "p"), key("app"))
    for path in (CHAT, f"/p{CHAT}", "/p/v1/files", f"/gw/{provider.host}/anything"):
        assert gateway.chat("routed", PLACES[place], path).status == 200
        assert TOKEN.encode() not in provider.last.raw
    assert len(provider.requests) == 4


def test_a_missing_wrong_or_suspended_key_gets_401(serve, provider):
    gateway = serve(upstream("p", provider.url), key("app"), key("off", suspended=True))
    for path in (CHAT, "/v1/models", f"/gw/{provider.host}/anything"):
        assert gateway.chat("m", path=path).error == (401, "missing_api_key")
        assert gateway.chat("m", bearer(TOKEN + "x"), path).error == (401, "invalid_api_key")
        assert gateway.chat("m", bearer(token("off")), path).error == (401, "key_suspended")
    assert gateway.chat("m", bearer(TOKEN) | {"x-penstock-key": "wrong"}).error == (401, "invalid_api_key")
    assert not provider.requests


def test_a_key_in_the_url_is_neither_accepted_nor_forwarded(serve, provider):
    gateway = serve(upstream("p", provider.url), key("app"))
    assert gateway.chat("m", path=f"{CHAT}?key={TOKEN}&api_key={TOKEN}").error == (401, "missing_api_key")
    gateway.get(f"/gw/{provider.host}/x?a=1&key={TOKEN}", bearer(TOKEN) | {"x-copy": f"see {TOKEN}"})
    assert provider.last.target == "/x?a=1"
    assert TOKEN.encode() not in provider.last.raw


def test_the_policy_may_name_another_key_header(serve, provider):
    gateway = serve(upstream("p", provider.url, forwardHeaders=["X-Team"]), key("app"), auth={"header": "X-Team"})
    assert gateway.chat("m", {"x-team": TOKEN}).status == 200
    assert TOKEN.encode() not in provider.last.raw
    assert gateway.chat("m", {"x-penstock-key": TOKEN}).status == 401


def test_a_key_may_be_given_by_its_hash(serve):
    gateway = serve(mock("mock"), resource("GatewayKey", "app", tokenSha256=hashlib.sha256(b"mine").hexdigest()))
    assert gateway.chat("m", bearer("mine")).status == 200
    assert gateway.chat("m", bearer(hashlib.sha256(b"mine").hexdigest())).status == 401


def test_an_issued_token_is_private_and_is_replaced_when_its_file_is_deleted(serve):
    gateway = serve(mock("mock"), resource("GatewayKey", "app"))
    issued, file = gateway.token("app"), gateway.data / "secrets/app/token"
    assert re.fullmatch("sk-pst-[0-9a-f]{64}", issued)
    assert file.stat().st_mode & 0o077 == 0
    assert gateway.chat("m", bearer(issued)).status == 200
    assert issued not in gateway.output + gateway.log

    file.unlink()
    wait_for(lambda: gateway.chat("m", bearer(issued)).status == 401, "the old token to be refused")
    assert gateway.chat("m", bearer(gateway.token("app"))).status == 200


@pytest.mark.parametrize("path", [CHAT, f"/p{CHAT}", "/p/v1/files"])
def test_only_listed_headers_go_upstream(serve, provider, path):
    gateway = serve(upstream("p", provider.url, routePrefix="/p", forwardHeaders=["X-Title"]))
    private = ["authorization", "x-api-key", "api-key", "x-goog-api-key", "proxy-authorization", "cookie"]
    private += ["x-amz-security-token", "openai-organization", "x-forwarded-for", "x-penstock-user-id", "x-other"]
    gateway.chat("m", dict.fromkeys(private, "private") | {"x-title": "app", "traceparent": "00-ab"}, path)
    assert b"private" not in provider.last.raw
    assert provider.last.headers["authorization"] == f"Bearer {credential('p')}"
    assert (provider.last.headers["x-title"], provider.last.headers["traceparent"]) == ("app", "00-ab")


def test_without_keys_a_web_page_of_another_site_is_refused(serve):
    gateway = serve(mock("mock"))
    assert gateway.chat("m", {"origin": "https://pages.example"}).error == (403, "origin_not_allowed")
    assert gateway.chat("m", {"origin": "http://localhost:3000"}).status == 200
