"""Metrics, logs, probes and stopping."""

import json
import signal
import socket
import threading
from contextlib import closing
from pathlib import Path

import pytest

from answers import DONE, chunk, completion, message
from providers import hold, stall, stream, whole
from standalone import CHAT, Client, prompt
from testcluster import wait_for

from .resources import MESSAGES, RESPONSES, bearer, credential, key, mock, route, token, upstream


def tokens(gateway):
    types = ("input", "cache_read", "cache_write", "output")
    return [gateway.metric("penstock_tokens_total", provider="p", model="m", type=type) for type in types]


def refuses_connections(gateway):
    with socket.socket() as probe:
        return probe.connect_ex((gateway.connection.host, gateway.connection.port)) != 0


@pytest.mark.parametrize(
    ("type", "path"), [("OpenAI", CHAT), ("OpenAI", RESPONSES), ("Anthropic", MESSAGES), ("Ollama", "/api/generate")]
)
def test_a_stream_counts_the_same_tokens_as_a_whole_reply(serve, provider, type, path):
    gateway = serve(upstream("p", provider.url, type))
    for count, streams in enumerate([False, True], 1):
        gateway.chat("m", path=path, stream=streams)
        wait_for(lambda count=count: tokens(gateway) == [11 * count, 0, 0, 7 * count], "the tokens to be counted")


def test_cached_tokens_are_counted_once(serve, provider):
    openai = {"prompt_tokens": 100, "completion_tokens": 1, "prompt_tokens_details": {"cached_tokens": 90}}
    anthropic = {"input_tokens": 3, "output_tokens": 1, "cache_read_input_tokens": 20, "cache_creation_input_tokens": 5}
    provider.script(whole(completion("") | {"usage": openai}), whole(message("") | {"usage": anthropic}))
    for type, path, expected in [("OpenAI", CHAT, [10, 90, 0, 1]), ("Anthropic", MESSAGES, [3, 20, 5, 1])]:
        gateway = serve(upstream("p", provider.url, type))
        gateway.chat("m", path=path)
        wait_for(lambda gateway=gateway, expected=expected: tokens(gateway) == expected, f"{type}'s tokens")


def test_each_request_is_counted_once_and_nothing_private_is_logged(serve, provider, dead_url):
    resources = upstream("dead", dead_url), upstream("p", provider.url), route("m", "dead", "p"), key("app")
    gateway, own = serve(*resources, env={"RUST_LOG": "trace"}), bearer(token("app"))
    served = gateway.chat("m", own, user="private words")
    gateway.chat("dead::m", own)
    gateway.chat("m")
    gateway.get(f"/gw/{provider.host}/x", own)
    wait_for(lambda: gateway.metric("penstock_requests_total") == 4, "four requests to be counted")
    assert gateway.metric("penstock_requests_total", route="m", provider="p", model="m", status="200") == 1
    assert [gateway.metric("penstock_requests_total", status=status) for status in ("502", "401")] == [1, 1]
    assert gateway.metric("penstock_failed_attempts_total", provider="dead") == 2
    assert gateway.metric("penstock_request_duration_seconds_count", route="m") == 1

    shown = gateway.admin("/metrics").body + gateway.admin("/status").body
    gateway.process.terminate()
    assert gateway.process.wait(30) == 0
    assert served.headers["x-penstock-request-id"] in [
        json.loads(line).get("request_id") for line in gateway.log.splitlines()
    ]
    shown += (gateway.log + gateway.output).encode() + b"".join(map(Path.read_bytes, gateway.data.rglob("*.json")))
    assert [text for text in (credential("p"), token("app"), "private words") if text.encode() in shown] == []


def test_callers_cannot_make_series_without_end(serve):
    gateway = serve(mock("mock"))
    for number in range(1200):
        gateway.chat(f"model-{number}")
    wait_for(lambda: gateway.metric("penstock_requests_total", model="other") == 200, "the rest to share a series")


def test_probes_need_no_key_and_metrics_are_not_on_the_traffic_port(serve):
    gateway = serve(mock("mock"), key("app"))
    assert [gateway.admin(path).status for path in ("/healthz", "/readyz", "/status")] == [200] * 3
    with closing(Client(gateway.console_url)) as console:
        assert console.get("/api/health").json["status"] == "ok"
    assert gateway.get("/metrics", bearer(token("app"))).status == 404


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGINT], ids=["SIGTERM", "SIGINT"])
def test_a_stopping_gateway_finishes_its_streams_and_requests(serve, provider, ending):
    gate = threading.Event()
    provider.script(stream(chunk("one"), gate, chunk("two"), DONE), lambda it: (hold(it, gate), provider.answer(it)))
    gateway = serve(upstream("p", provider.url))
    with (
        closing(Client(gateway.url)) as waiting,
        closing(Client(gateway.url)) as idle,
        closing(Client(gateway.url)) as mute,
    ):
        mute.connection.connect()
        idle.get("/v1/models")
        streaming = gateway.open(CHAT, prompt("m", stream=True))
        waiting.send("POST", CHAT, prompt("m"))
        wait_for(lambda: len(provider.requests) == 2, "both calls to arrive")

        gateway.process.send_signal(ending)
        wait_for(lambda: refuses_connections(gateway), "the port to close")
        assert [gateway.admin(path).status for path in ("/readyz", "/healthz")] == [503, 200]
        gate.set()
        assert streaming.read() == chunk("one") + chunk("two") + DONE
        assert waiting.receive().json == completion("Hello")
        assert gateway.process.wait(30) == 0


@pytest.mark.parametrize("impatience", ["drain timeout", "second signal"])
def test_a_stream_that_never_ends_does_not_keep_the_process(run, provider, impatience):
    provider.reply = stream(chunk("one"), stall)
    flags = ["--drain-timeout=100ms"] if impatience == "drain timeout" else []
    gateway = run([upstream("p", provider.url)], *flags, env={"P_API_KEY": "key"})
    with gateway.open(CHAT, prompt("m", stream=True)):
        gateway.process.terminate()
        wait_for(lambda: refuses_connections(gateway), "the port to close")
        if not flags:
            gateway.process.terminate()
        assert gateway.process.wait(30) == (0 if flags else 130)
