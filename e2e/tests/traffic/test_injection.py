"""/gw/{host}/ puts credentials in place of placeholders. Every host here is a server of the test's own."""

import gzip
import threading
from urllib.parse import parse_qs, quote

import pytest

from providers import stream, whole
from testcluster import wait_for

from .resources import bearer, credential, key, token, upstream

SECRET = "s3cr3t/with+odd=characters"
PLACEHOLDER = "PLACEHOLDER_MY_API"


@pytest.fixture
def gateway(serve, first):
    api = upstream("my-api", f"{first.url}/base", "HTTP", mode="Passthrough", routePrefix="/mine")
    return serve(api, env={"MY_API_API_KEY": SECRET}, maxRequestSize="1Mi")


def test_placeholders_are_replaced_in_headers_and_query_but_not_in_the_body(gateway, first):
    headers = bearer(PLACEHOLDER) | {"x-longer": f"{PLACEHOLDER}_2", "x-penstock-user-id": "u"}
    gateway.post(f"/gw/{first.host}/base/a%20b?key={PLACEHOLDER}&q=1", PLACEHOLDER.encode(), headers)
    assert (first.last.path, parse_qs(first.last.query)) == ("/base/a%20b", {"key": [SECRET], "q": ["1"]})
    assert first.last.headers["authorization"] == f"Bearer {SECRET}"
    assert (first.last.headers["x-longer"], first.last.body) == (f"{PLACEHOLDER}_2", PLACEHOLDER.encode())
    assert b"x-penstock" not in first.last.head


def test_any_method_and_any_status_pass_once(gateway, first):
    first.reply = whole(b"later", 503, {"x-vendor": "1"})
    methods = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"]
    for method in methods:
        reply = gateway.request(method, f"/gw/{first.host}/base")
        assert (reply.status, reply.headers["x-vendor"], reply.body) == (
            503,
            "1",
            b"" if method == "HEAD" else b"later",
        )
    assert [request.method for request in first.requests] == methods


def test_bodies_stream_both_ways(gateway, first):
    def upload():
        yield b"one"
        wait_for(lambda: first.last.body == b"one", "the first piece to arrive alone")
        yield b"two"

    gate = threading.Event()
    first.reply = stream(b"ONE", gate, b"TWO")
    reply = gateway.open(f"/gw/{first.host}/base", upload())
    assert (reply.read(3), first.last.body) == (b"ONE", b"onetwo")
    gate.set()
    assert reply.read() == b"TWO"


def test_an_oversized_body_gets_413(gateway, first):
    for body in (bytes(2 << 20), iter([bytes(1 << 20)] * 2)):
        assert gateway.post(f"/gw/{first.host}/base", body).error == (413, "request_too_large")


def test_a_credential_goes_to_its_own_host_alone(serve, first, second, provider):
    gateway = serve(upstream("a", first.url, "HTTP"), upstream("b", second.url, "HTTP"), allowedHosts=[provider.url])
    for server, expected in [(second, f"PLACEHOLDER_A {credential('b')}"), (provider, "PLACEHOLDER_A PLACEHOLDER_B")]:
        assert (
            gateway.get(f"/gw/{server.host}/?key=PLACEHOLDER_A", {"x-keys": "PLACEHOLDER_A PLACEHOLDER_B"}).status
            == 200
        )
        assert (server.last.headers["x-keys"], server.last.query) == (expected, "key=PLACEHOLDER_A")


def test_a_key_gets_only_the_credentials_in_its_scope(serve, first):
    gateway = serve(
        upstream("a", first.url, "HTTP"), upstream("b", first.url, "HTTP"), key("app", scopes=["provider:a"])
    )
    gateway.get(f"/gw/{first.host}/", bearer(token("app")) | {"x-keys": "PLACEHOLDER_A PLACEHOLDER_B"})
    assert first.last.headers["x-keys"] == f"{credential('a')} PLACEHOLDER_B"


def test_an_undeclared_host_is_never_reached(gateway, first, second):
    assert gateway.get(f"/gw/{second.host}/base").error == (403, "host_not_allowed")
    for host in (
        f"{first.host}@{second.host}",
        f"{first.host}%40{second.host}",
        f"user@{first.host}",
        f"/{second.host}",
    ):
        assert gateway.get(f"/gw/{host}/base", bearer(PLACEHOLDER)).status in (400, 403), host
    assert (first.connections, second.connections) == (0, 0)


def test_neither_a_redirect_nor_the_host_header_leads_elsewhere(gateway, first, second):
    first.reply = whole(b"", 302, {"location": second.url})
    reply = gateway.get(f"/gw/{first.host}/base//{second.host}/", bearer(PLACEHOLDER) | {"host": second.host})
    assert (reply.status, first.last.headers["host"], second.connections) == (302, first.host, 0)


def test_no_path_leaves_the_base_path(gateway, first):
    escapes = ["..", "a/../..", "%2e%2e", ".%2E", "..%2f", "a%2f..%2f..", "%252e%252e", "..;", "..%5c", "..\\", ".%09."]
    paths = [f"{start}/{escape}/admin" for start in (f"/gw/{first.host}/base", "/mine") for escape in escapes]
    paths += [f"/gw/{first.host}{path}" for path in ("", "/admin", "/base-other", "/base%2fx", "//base")]
    assert [path for path in paths if gateway.get(path, bearer(PLACEHOLDER)).status not in (400, 403)] == []
    assert not first.requests


def test_no_response_id_leaves_the_base_path(serve, first):
    gateway = serve(upstream("p", f"{first.url}/base"), defaultProvider="p")
    for path in ("/v1/responses/../../admin", "/v1/responses/%2e%2e%2f%2e%2e%2fadmin", "/v1/../admin"):
        assert gateway.get(path).error == (400, "invalid_path")
    assert not first.requests


def test_an_echoed_credential_is_hidden_however_it_is_spelt_or_cut(gateway, first):
    def echoed(reply):
        first.script(reply)
        return gateway.get(f"/gw/{first.host}/base", bearer(PLACEHOLDER))

    for spelling in (SECRET, quote(SECRET, safe=""), SECRET.replace("/", "\\/")):
        text = f"<{spelling}>".encode()
        for at in range(len(text)):
            assert echoed(stream(text[:at], text[at:])).body == f"<{PLACEHOLDER}>".encode()
    reply = echoed(whole(gzip.compress(SECRET.encode()), 401, {"x-echo": SECRET, "content-encoding": "gzip"}))
    assert (reply.body.decode(), reply.headers["x-echo"]) == (PLACEHOLDER, PLACEHOLDER)
    assert echoed(whole(SECRET[:-1].encode())).body == SECRET[:-1].encode()
    assert echoed(whole(b"opaque", headers={"content-encoding": "unknown"})).status == 502


def test_a_compressed_body_is_forwarded_as_it_came(gateway, first):
    body = gzip.compress(b"data")
    gateway.post(f"/gw/{first.host}/base", body, {"content-encoding": "gzip"})
    assert (first.last.body, first.last.headers["content-encoding"]) == (body, "gzip")
