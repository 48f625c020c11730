"""More than a proxy has room for. `--memory=16Mi` means 128 connections, and 2 MiB of bodies."""

import gzip
import json
import re
import socket
import threading
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

import answers
from providers import hold, stream
from standalone import CHAT, Client, penstock, prompt
from testcluster import wait_for

from .resources import MESSAGES, gateway_with, mock, upstream

MIB = 1 << 20


@pytest.fixture
def small(run, provider):
    manifests = [gateway_with(auth={"required": False}), upstream("p", provider.url, lists="m"), mock("mock", "quick")]
    return run(manifests, "--memory=16Mi", env={"P_API_KEY": "any"})


def body(size, model="m"):
    return json.dumps(prompt(model, padding="x" * size)).encode()


def heap_mib(gateway):
    return int(re.findall(r"RssAnon:\s*(\d+)", Path(f"/proc/{gateway.process.pid}/status").read_text())[0]) / 1024


def test_a_connection_too_many_gets_503_in_its_own_format_and_the_others_go_on(small):
    with ExitStack() as stack:
        clients = [stack.enter_context(closing(Client(small.url))) for _ in range(128)]
        assert {client.chat("quick").status for client in clients} == {200}
        refused = small.chat("quick", path=MESSAGES)
        assert (refused.error, refused.json["type"]) == ((503, "overloaded"), "error")
        assert (refused.headers["retry-after"], refused.headers["connection"]) == ("1", "close")
        assert (clients[0].chat("quick").status, small.admin("/readyz").status) == (200, 200)
    assert small.metric("penstock_requests_total", outcome="overloaded") == 1
    wait_for(lambda: small.chat("quick").status == 200, "room")


def test_large_bodies_share_a_budget_that_small_ones_never_wait_for(small, provider):
    gate = threading.Event()
    provider.script(lambda request: (hold(request, gate), provider.answer(request)))
    with closing(Client(small.url)) as first:
        # Alone, a body may be larger than the budget.
        first.send("POST", CHAT, body(3 * MIB))
        wait_for(lambda: provider.requests and provider.last.body, "the first body to be sent on")
        large = body(MIB, "quick")
        for sent, headers in [(large, {}), (iter([large]), {}), (gzip.compress(large), {"content-encoding": "gzip"})]:
            with closing(Client(small.url)) as client:
                assert client.post(CHAT, sent, headers).error == (503, "overloaded")
        assert small.post(CHAT, body(30_000, "quick")).status == 200
        gate.set()
        assert first.receive().status == 200
    wait_for(lambda: small.post(CHAT, body(3 * MIB, "quick")).status == 200, "the budget to be free")


def test_a_slow_sender_holds_only_what_it_has_sent(small):
    host, port = small.url.removeprefix("http://").split(":")
    head = f"POST {CHAT} HTTP/1.1\r\nhost: {host}\r\ncontent-length: {2 * MIB}\r\nexpect: 100-continue\r\n\r\n"
    with ExitStack() as stack:
        for _ in range(100):
            slow = stack.enter_context(socket.create_connection((host, port), 30))
            slow.sendall(head.encode())
            assert slow.recv(100).startswith(b"HTTP/1.1 100")
            slow.sendall(b'{"model": ')
        assert small.post(CHAT, body(MIB, "quick")).status == 200


def test_many_large_bodies_at_once_are_answered_or_shed_within_the_memory(small, provider):
    provider.reply = lambda request: (provider.answer(request), provider.requests.clear())
    large, before, outcomes, peaks = body(8 * MIB), heap_mib(small), [], []

    def call():
        with closing(Client(small.url)) as client:
            outcomes.append(client.post(CHAT, large).status)

    callers = [threading.Thread(target=call) for _ in range(40)]
    for caller in callers:
        caller.start()
    while any(caller.is_alive() for caller in callers):
        peaks.append(heap_mib(small))
    assert len(outcomes) == 40
    assert {200} <= set(outcomes) <= {200, 503}
    # They have 320 MiB together.
    assert max(peaks) - before < 100


def test_a_slow_reader_holds_the_provider_back_and_loses_nothing(small, provider):
    event, count, sent = answers.chunk("x" * 60_000), 1000, []
    steps = [step for _ in range(count) for step in (event, sent.append)]
    provider.script(stream(*steps, b"data: [DONE]\n\n"))
    reply = small.open(CHAT, prompt("m", stream=True))
    seen = []
    wait_for(lambda: seen.append(len(sent)) or (len(seen) > 5 and seen[-1] == seen[-5]), "a standstill", interval=0.1)
    assert seen[-1] < count / 2
    assert reply.read() == event * count + b"data: [DONE]\n\n"


def test_a_mistyped_size_is_refused():
    assert "such as 512Mi" in penstock("run", "-f", "-", "--memory=lots").stderr
