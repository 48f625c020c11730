"""Streams: how they are framed, and how they end."""

import json
import threading

import pytest

import answers
from answers import DONE, chunk, event
from providers import cut, reset, stall, stream, whole
from standalone import CHAT, prompt
from testcluster import wait_for

from .resources import MESSAGES, RESPONSES, retries, route, upstream

USAGE = {"stream_options": {"include_usage": True}}
# Each stream up to and including its first output.
STARTS = {
    CHAT: ("OpenAI", [chunk("one")]),
    RESPONSES: ("OpenAI", answers.response_events("one")[:2]),
    MESSAGES: ("Anthropic", answers.message_events("one")[:3]),
    "/api/chat": ("Ollama", answers.ollama_lines("one")[:1]),
}
OVERLOADED = event({"type": "error", "error": {"type": "overloaded_error", "message": "Overloaded"}})


@pytest.fixture
def pair(serve, first, second):
    """A Route to two Providers of one type."""

    def start(type, **policy):
        return serve(upstream("a", first.url, type), upstream("b", second.url, type), route("m", "a", "b"), **policy)

    return start


def test_an_event_is_passed_on_before_the_next_one_exists(serve, provider):
    gate = threading.Event()
    provider.reply = stream(chunk("one"), gate, chunk("two"), DONE)
    reply = serve(upstream("p", provider.url)).open(CHAT, prompt("m", stream=True))
    assert reply.read(len(chunk("one"))) == chunk("one")
    gate.set()
    assert reply.read() == chunk("two") + DONE


@pytest.mark.parametrize("options", [None, {}, {"include_usage": False, "include_obfuscation": False}])
def test_usage_is_asked_for_and_hidden_from_a_caller_that_did_not_ask(serve, provider, options):
    gateway = serve(upstream("p", provider.url))
    reply = gateway.chat("m", stream=True, **({} if options is None else {"stream_options": options}))
    assert provider.last.json["stream_options"] == (options or {}) | {"include_usage": True}
    assert reply.body == b"".join(answers.completion_events("Hello"))
    wait_for(lambda: gateway.metric("penstock_tokens_total", type="output") == 7, "the tokens to be counted")


def test_a_caller_that_asked_for_usage_gets_it(serve, provider):
    reply = serve(upstream("p", provider.url)).chat("m", stream=True, **USAGE)
    assert reply.body == b"".join(answers.completion_events("Hello", usage=True))


def test_a_provider_that_refuses_stream_options_still_serves(serve, provider):
    provider.script(whole({"error": {"message": "unknown field stream_options"}}, 400))
    gateway = serve(upstream("p", provider.url))
    assert [gateway.chat("m", stream=True).status for _ in range(2)] == [200, 200]
    assert ["stream_options" in request.json for request in provider.requests] == [True, False, False]


def test_a_provider_that_refused_stream_options_is_asked_again_after_a_change(serve, provider):
    provider.script(whole({"error": {"message": "unknown field stream_options"}}, 400))
    gateway = serve(upstream("p", provider.url))
    assert gateway.chat("m", stream=True).status == 200
    gateway.apply([route("other", "p")], "more.yaml")
    assert gateway.chat("m", stream=True).status == 200
    assert "stream_options" in provider.last.json


@pytest.mark.parametrize("ending", [b"\n", b"\r", b"\r\n"], ids=["LF", "CR", "CRLF"])
@pytest.mark.parametrize("field", [b"data: ", b"data:"], ids=["space", "no space"])
def test_a_stream_may_be_cut_at_any_byte(serve, provider, ending, field):
    sent = b"".join(answers.completion_events("é😀漢字", usage=True)).replace(b"\n", ending).replace(b"data: ", field)
    gateway = serve(upstream("p", provider.url))
    for at in range(len(sent)):
        provider.script(stream(sent[:at], sent[at:]))
        assert gateway.chat("m", stream=True, **USAGE).body == sent, f"cut at {at}"
    wait_for(lambda: gateway.metric("penstock_tokens_total", type="output") == 7 * len(sent), "every stream's usage")


def test_an_endless_event_ends_the_stream_in_an_error(serve, provider):
    provider.reply = stream(chunk("one"), b"data: ", *[b"x" * (1 << 20)] * 17, stall)
    body = serve(upstream("p", provider.url)).chat("m", stream=True).body
    assert json.loads(body.removeprefix(chunk("one") + b"data: "))["error"]["code"] == "upstream_bad_reply"


def test_comments_and_an_unreadable_event_pass_as_they_are(serve, provider):
    events = [b": wait\n\n", chunk("one"), b":\n\n", b'data: {"usage": {broken\n\n', chunk("two"), DONE]
    provider.reply = stream(*events)
    assert serve(upstream("p", provider.url)).chat("m", stream=True).body == b"".join(events)


@pytest.mark.parametrize("path", [MESSAGES, RESPONSES])
@pytest.mark.parametrize("opened", [0, 1], ids=["first event", "after the opening"])
def test_an_error_before_any_output_falls_back(pair, first, path, opened):
    type, start = STARTS[path]
    first.reply = stream(b"".join([*start[:opened], OVERLOADED]))
    reply = pair(type).chat("m", path=path, stream=True)
    assert reply.served_by == "b"
    assert b"Overloaded" not in reply.body
    assert reply.body.count(start[0].partition(b"\n")[0]) == 1


def test_an_error_after_output_is_passed_on_and_counted(pair, first, second):
    events = [*STARTS[MESSAGES][1], OVERLOADED]
    first.reply = stream(*events)
    gateway = pair("Anthropic")
    assert gateway.chat("m", path=MESSAGES, stream=True).body == b"".join(events)
    wait_for(lambda: gateway.metric("penstock_requests_total", outcome="upstream_error") == 1, "the failure's count")
    assert not second.requests


@pytest.mark.parametrize("path", STARTS)
@pytest.mark.parametrize(
    ("steps", "code"),
    [
        ([], "upstream_cut"),
        ([b'data: {"half', cut], "upstream_cut"),
        ([reset], "upstream_cut"),
        ([stall], "upstream_timeout"),
    ],
    ids=["no end marker", "half an event", "reset", "stall"],
)
def test_a_broken_stream_ends_in_an_error_and_never_in_a_second_answer(pair, first, second, path, steps, code):
    (type, start), gate = STARTS[path], threading.Event()
    framing = {"content-type": "application/x-ndjson"} if type == "Ollama" else {}
    first.reply = stream(*start, gate, *steps, headers=framing)
    gateway = pair(type, streamIdleTimeout="1s" if stall in steps else "1m", retry=retries(2))
    reply = gateway.open(path, prompt("m", stream=True))
    assert reply.read(len(b"".join(start))) == b"".join(start)
    gate.set()
    name, _, data = reply.read().rpartition(b"data: ")
    assert name == (b"event: error\n" if path in (MESSAGES, RESPONSES) else b"")
    assert (json.loads(data) if type == "Ollama" else json.loads(data)["error"])["code"] == code
    assert (len(first.requests), len(second.requests)) == (1, 0)


def test_a_timeout_inside_a_stream_stays_retryable(serve, provider):
    provider.reply = stream(event({"error": {"type": "invalid_request_error", "code": "timeout", "message": "slow"}}))
    reply = serve(upstream("p", provider.url), retry=retries(1)).chat("m", stream=True)
    assert (reply.status, reply.attempts) == (504, 2)


def test_a_rate_limit_inside_a_stream_with_no_other_target_ends_the_request(serve, provider):
    provider.reply = stream(event({"error": {"code": "rate_limit_exceeded", "message": "slow down"}}))
    reply = serve(upstream("p", provider.url), retry=retries(2)).chat("m", stream=True)
    assert (reply.status, len(provider.requests)) == (429, 3)
    assert "retry-after" in reply.headers


@pytest.mark.parametrize("ending", [b"\n", b"\r", b"\r\n"], ids=["LF", "CR", "CRLF"])
@pytest.mark.parametrize("field", [b"data: ", b"data:"], ids=["space", "no space"])
def test_hiding_the_usage_chunk_changes_no_other_byte(serve, provider, ending, field):
    def spelt(usage):
        events = b"".join(answers.completion_events("é😀漢字", usage=usage))
        return events.replace(b"\n", ending).replace(b"data: ", field)

    gateway, sent = serve(upstream("p", provider.url)), spelt(usage=True)
    for at in range(len(sent)):
        provider.script(stream(sent[:at], sent[at:]))
        assert gateway.chat("m", stream=True).body == spelt(usage=False), f"cut at {at}"
    wait_for(lambda: gateway.metric("penstock_tokens_total", type="output") == 7 * len(sent), "every stream's usage")
