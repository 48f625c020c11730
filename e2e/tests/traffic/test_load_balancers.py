"""What a load balancer or an autoscaler asks of a proxy."""

import socket
import threading
from contextlib import closing

from answers import DONE, chunk
from providers import stream
from standalone import CHAT, Client, prompt
from testcluster import wait_for

from .resources import bearer, key, mock, token, upstream


def test_health_checks_on_the_traffic_port_need_no_key_and_leave_no_trace(serve):
    gateway = serve(mock("mock"), key("app"))
    checks = [(method, path) for method in ("GET", "HEAD") for path in ("/", "/healthz", "/readyz")]
    assert [gateway.request(*check).status for check in checks] == [200] * 6

    own = bearer(token("app"))
    called = gateway.chat("m", own).headers["x-penstock-request-id"]
    with closing(Client(gateway.console_url, own)) as console:
        records = wait_for(lambda: console.get("/api/traces").json["items"], "the call's record")
    assert [record["id"] for record in records] == [called]
    assert gateway.metric("penstock_requests_total") == 1


def test_a_providers_own_health_path_is_still_forwarded(serve, provider):
    gateway = serve(upstream("p", provider.url), upstream("q", provider.url, routePrefix="/readyz"), key("app"))
    assert gateway.get("/healthz", bearer(token("app")) | {"x-penstock-provider": "p"}).json == {"text": provider.text}
    assert gateway.get("/readyz", bearer(token("app"))).json == {"text": provider.text}
    assert gateway.get("/readyz").status == 401


def test_an_idle_connection_is_closed_after_the_time_that_was_set(run):
    gateway = run([mock("mock")], "--idle-timeout=200ms")
    for url in (gateway.url, gateway.console_url):
        host, port = url.removeprefix("http://").split(":")
        with socket.create_connection((host, int(port)), timeout=30) as connection:
            connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert connection.makefile("rb").read().startswith(b"HTTP/1.1 ")


def test_a_request_counts_as_open_until_its_reply_ends_or_its_caller_leaves(serve, provider):
    gateway, gate = serve(upstream("p", provider.url)), threading.Event()
    provider.reply = stream(chunk("one"), gate, DONE)
    with closing(Client(gateway.url)) as leaving:
        finishing = gateway.open(CHAT, prompt("m", stream=True))
        with leaving.open(CHAT, prompt("m", stream=True)):
            assert gateway.metric("penstock_open_requests") == 2
    wait_for(lambda: gateway.metric("penstock_open_requests") == 1, "the caller who left to stop counting")
    gate.set()
    finishing.read()
    wait_for(lambda: gateway.metric("penstock_open_requests") == 0, "the finished stream to stop counting")
