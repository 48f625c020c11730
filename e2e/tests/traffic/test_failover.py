"""Retries, timeouts and pauses, before any byte has reached the caller."""

import email.utils
import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import answers
from providers import cut, reset, stall, stream, whole
from standalone import CHAT, Client, prompt
from testcluster import wait_for

from .resources import bearer, credential, mock, retries, route, upstream

OVERLOADED = answers.event({"error": {"message": "busy", "code": "overloaded"}})
FAILURES = {
    **{str(status): whole({"error": "no"}, status) for status in (408, 429, 500, 502, 503, 504, 529)},
    "reset": reset,
    "cut": cut,
    "stall": stall,
    "silent stream": stream(stall),
    "empty stream": stream(),
    "error event": stream(OVERLOADED),
    "comment and error event": stream(b": wait\n\n", OVERLOADED),
}


def busy(wait, header="retry-after"):
    return whole({"error": {"message": "slow down"}}, 429, {header: str(wait)})


@pytest.mark.parametrize("failure", FAILURES)
def test_a_failure_moves_on_at_once_with_the_next_targets_own_credential(serve, first, second, failure):
    first.reply = FAILURES[failure]
    # A backoff before the second target would outlast the client's patience.
    chain = route("m", {"provider": "a", "timeout": "300ms"}, "b", retry={"backoffBase": "1h"})
    reply = serve(upstream("a", first.url), upstream("b", second.url), chain).chat("m", stream=True)
    assert (reply.served_by, reply.attempts) == ("b", 2)
    assert reply.body == b"".join(answers.completion_events(second.text))
    assert credential("a").encode() not in second.last.raw


def test_none_of_10000_requests_fails_with_one_healthy_target_left(serve, new_provider, provider, dead_url):
    broken = {"stalls": stall, "resets": reset, "limits": busy(1), "errs": stream(OVERLOADED), "fails": FAILURES["500"]}
    servers = {name: new_provider() for name in broken}
    for name, server in servers.items():
        server.reply = broken[name]
    gateway = serve(
        *(upstream(name, server.url, timeout="200ms") for name, server in servers.items()),
        upstream("refuses", dead_url),
        upstream("healthy", provider.url),
        route("m", *broken, "refuses", "healthy", strategy="RoundRobin"),
    )
    expected = {
        False: json.dumps(answers.completion("Hello")).encode(),
        True: b"".join(answers.completion_events("Hello")),
    }

    def call(count):
        with closing(Client(gateway.url)) as client:
            for streams in [False, True] * (count // 2):
                reply = client.chat("m", stream=streams)
                assert (reply.served_by, reply.body) == ("healthy", expected[streams])

    with ThreadPoolExecutor(8) as callers:
        list(callers.map(call, [1250] * 8))
    assert len(provider.requests) == 10_000
    # Each was tried, and then mostly left alone.
    assert all(0 < len(server.requests) < 1000 for server in servers.values())


def test_a_target_is_retried_as_often_as_its_route_or_else_the_gateway_says(serve, provider):
    provider.reply = FAILURES["503"]
    gateway = serve(upstream("p", provider.url), route("m", "p", retry={"maxRetries": 4}), retry=retries(1))
    assert [gateway.chat(model).attempts for model in ("m", "direct")] == [5, 2]
    assert len(provider.requests) == 7
    provider.script(reset, provider.answer)
    assert gateway.chat("m").status == 200


def test_a_target_that_keeps_failing_goes_last_until_it_recovers(serve, provider):
    provider.reply = FAILURES["500"]
    gateway = serve(upstream("p", provider.url), mock("spare"), route("m", "p", "spare"))
    wait_for(lambda: gateway.chat("m").attempts == 1, "the failing target to lose its place")
    provider.reply = provider.answer
    wait_for(lambda: gateway.chat("m").served_by == "p", "it to get its place back")


def test_the_timeout_is_the_targets_then_the_models_the_providers_and_the_gateways(serve, provider):
    provider.reply = stall
    # Each outranks a shorter one, so the least of them would be the wrong answer.
    gateway = serve(
        upstream("timed", provider.url, timeout="60ms", models=[{"name": "slow", "timeout": "70ms"}]),
        upstream("plain", provider.url),
        route("m", {"provider": "timed", "model": "slow", "timeout": "80ms"}),
        timeout="50ms",
    )
    for model, timeout in [("m", "80ms"), ("slow", "70ms"), ("timed::other", "60ms"), ("plain::other", "50ms")]:
        reply = gateway.chat(model)
        assert reply.error == (504, "upstream_timeout")
        assert timeout in reply.json["error"]["message"]


@pytest.mark.parametrize("form", ["seconds", "date", "milliseconds"])
def test_a_target_that_sent_retry_after_is_left_alone(serve, provider, form):
    date = email.utils.formatdate(time.time() + 200, usegmt=True)
    provider.script({"seconds": busy(200), "date": busy(date), "milliseconds": busy(200_000, "retry-after-ms")}[form])
    gateway = serve(upstream("p", provider.url), mock("spare"), route("m", "p", "spare"))
    assert [gateway.chat("m").served_by for _ in range(5)] == ["spare"] * 5
    assert len(provider.requests) == 1


def test_retry_after_reaches_the_caller_and_the_pause_ends(serve, provider):
    provider.script(busy(1))
    gateway = serve(upstream("p", provider.url), retry=retries(3))
    reply = gateway.chat("m")
    assert (reply.status, reply.headers["retry-after"], reply.attempts) == (429, "1", 1)
    wait_for(lambda: gateway.chat("m").status == 200, "the pause to end")


def test_with_every_target_busy_retry_after_is_the_earliest_recovery(serve, first, second):
    first.reply, second.reply = busy(100), busy(250)
    gateway = serve(upstream("a", first.url), upstream("b", second.url), route("m", "a", "b"), retry=retries(3))
    reply = gateway.chat("m")
    assert (reply.status, reply.headers["retry-after"]) == (429, "100")
    reply = gateway.chat("m")
    assert reply.error == (429, "all_targets_busy")
    assert 0 < int(reply.headers["retry-after"]) <= 100
    assert (len(first.requests), len(second.requests)) == (1, 1)


def test_one_callers_rate_limit_does_not_pause_anothers_credential(serve, provider):
    provider.script(busy(200))
    gateway = serve(upstream("p", provider.url, mode="Passthrough"))
    assert [gateway.chat("m", bearer(who)).status for who in ("one", "other", "one")] == [429, 200, 429]


@pytest.mark.parametrize("started", [False, True], ids=["waiting", "streaming"])
@pytest.mark.parametrize("forwarded", [False, True], ids=["routed", "forwarded"])
def test_a_caller_that_leaves_cancels_the_upstream_call(serve, first, second, started, forwarded):
    first.reply = stream(answers.chunk("one"), stall) if started else stall
    gateway = serve(upstream("a", first.url), upstream("b", second.url), route("m", "a", "b"))
    gateway.send("POST", f"/gw/{first.host}{CHAT}" if forwarded else CHAT, prompt("m", stream=True))
    wait_for(lambda: first.requests, "the call to arrive")
    if started:
        with gateway.connection.getresponse() as reply:
            assert b"one" in reply.readline()
    gateway.close()
    wait_for(lambda: first.last.abandoned, "the gateway to hang up")
    wait_for(lambda: gateway.metric("penstock_requests_total", outcome="cancelled") == 1, "the request to be counted")
    assert not second.requests
