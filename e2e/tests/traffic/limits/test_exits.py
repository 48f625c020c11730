"""What a request costs when its usage is missing. Each has 1,200 bytes, which are $3 of input."""

import contextlib
import json
import socket
import threading

import pytest

import answers
from providers import cut, reset, stall, stream, whole
from standalone import CHAT, Client, prompt
from testcluster import wait_for

from ..resources import MESSAGES, key
from .accounts import BY_THE_TOKEN, as_key, budget, priced, settles

TEN_TOKENS = answers.chat_chunk("word" * 10)
FINISH = answers.event({"choices": [{"index": 0, "delta": {}, "finish_reason": "stop"}]})


def asking(**fields):
    return json.dumps(prompt("m", max_tokens=100, **fields)).encode().ljust(1200)


@pytest.fixture
def selling(start, provider):
    return lambda **spec: start(priced(provider.url, BY_THE_TOKEN, **spec), key("k", limits={"costPerMonth": "9000"}))


def leave_a_stream(gateway, path=CHAT):
    with contextlib.closing(Client(gateway.url, as_key())) as client, client.open(path, asking(stream=True)) as reply:
        assert any(b"word" in line for line in reply)


@pytest.mark.parametrize("reply", [whole({}, 500), whole({}, 400), reset], ids=["500", "400", "reset"])
def test_a_failure_before_the_reply_costs_nothing(selling, provider, reply):
    gateway, provider.reply = selling(), reply
    assert gateway.post(CHAT, asking(), as_key()).status >= 400
    assert settles(gateway) == 0


def test_a_whole_reply_that_times_out_costs_its_input_and_the_output_that_it_held(selling, provider):
    gateway, provider.reply = selling(timeout="200ms"), stall
    assert gateway.post(CHAT, asking(), as_key()).status == 504
    assert settles(gateway) == 3 + 100


def test_a_timeout_before_there_is_a_connection_costs_nothing(start):
    # It accepts, and never answers the TLS handshake.
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"https://127.0.0.1:{silent.getsockname()[1]}"
        gateway = start(priced(url, BY_THE_TOKEN, timeout="200ms"), key("k", limits={"costPerMonth": "9000"}))
        assert gateway.post(CHAT, asking(), as_key()).error == (504, "upstream_timeout")
    assert settles(gateway) == 0


def test_a_translated_failure_costs_the_usage_that_it_reports(selling, provider):
    gateway = selling(type="Gemini")
    usage = {"promptTokenCount": 200, "candidatesTokenCount": 5}
    provider.reply = whole({"candidates": [{"finishReason": "MALFORMED_FUNCTION_CALL"}], "usageMetadata": usage})
    assert gateway.post(CHAT, asking(), as_key()).status >= 500
    assert settles(gateway) == 7


def test_a_failure_costs_the_usage_that_it_reports(selling, provider):
    gateway = selling()
    provider.reply = whole({"error": {"message": "it broke"}, "usage": {"prompt_tokens": 200}}, 500)
    assert gateway.post(CHAT, asking(), as_key()).status == 500
    assert settles(gateway) == 2


@pytest.mark.parametrize(
    ("path", "type_", "events", "last_read"),
    [
        (CHAT, "OpenAI", [TEN_TOKENS, FINISH, *answers.completion_events("", usage=True)[2:]], b'"stop"'),
        (MESSAGES, "Anthropic", answers.message_events("word"), b"content_block_stop"),
    ],
    ids=["finish reason", "end of the block"],
)
def test_a_caller_that_leaves_with_the_whole_answer_pays_what_the_provider_reports(
    selling, provider, path, type_, events, last_read
):
    gateway, gate = selling(type=type_), threading.Event()
    count = next(index for index, event in enumerate(events, 1) if last_read in event)
    provider.script(stream(*events[:count], gate, *events[count:]))
    with contextlib.closing(Client(gateway.url, as_key())) as client, client.open(path, asking(stream=True)) as reply:
        assert any(last_read in line for line in reply)
    wait_for(lambda: gateway.metric("penstock_open_requests") == 0, "the gateway to see the caller leave")
    gate.set()
    assert settles(gateway) == 7.11


def test_a_reply_without_usage_is_estimated_and_says_so(selling, provider):
    gateway = selling()
    provider.reply = whole(json.dumps(answers.completion("Hi") | {"usage": None}).encode().ljust(400))
    headers = gateway.post(CHAT, asking(), as_key()).headers
    assert (headers["x-penstock-cost"], headers["x-penstock-estimated"], settles(gateway)) == ("103", "true", 103)


def test_a_broken_stream_costs_its_input_and_its_output_so_far(selling, provider):
    gateway, provider.reply = selling(), stream(TEN_TOKENS, TEN_TOKENS, cut)
    assert b"error" in gateway.post(CHAT, asking(stream=True), as_key()).body
    assert settles(gateway) == 3 + 20


def test_a_stream_that_is_left_is_cancelled_and_costs_what_was_reported_and_what_came_since(selling, provider):
    gateway, provider.reply = selling(type="Anthropic"), stream(*answers.message_events("word" * 10)[:3], stall)
    leave_a_stream(gateway, MESSAGES)
    wait_for(lambda: provider.last.abandoned, "the call to be cancelled")
    assert settles(gateway) == 0.11 + 1 + 10


def test_a_whole_reply_that_is_left_costs_the_output_that_it_held(selling, provider):
    gateway, provider.reply = selling(), stall
    with contextlib.closing(Client(gateway.url, as_key())) as client:
        client.send("POST", CHAT, asking())
        wait_for(lambda: provider.requests, "the call to arrive")
    assert settles(gateway) == 3 + 100


def test_read_after_cancel_learns_the_real_usage(selling, provider):
    gateway, gate = selling(readAfterCancel="60s"), threading.Event()
    provider.script(stream(TEN_TOKENS, gate, *answers.completion_events("Hello", usage=True)))
    leave_a_stream(gateway)
    assert (budget(gateway, "used"), budget(gateway, "held")) == (0, 104)
    gate.set()
    assert (settles(gateway), provider.last.abandoned) == (7.11, False)


def test_read_after_cancel_gives_up_in_time(selling, provider):
    gateway, provider.reply = selling(readAfterCancel="200ms"), stream(TEN_TOKENS, stall)
    leave_a_stream(gateway)
    wait_for(lambda: provider.last.abandoned, "the call to be cancelled")
    assert settles(gateway) == 3 + 10
