"""Events are passed on as they come, and a reply that goes wrong ends in an error."""

import itertools
import threading

import pytest

from answers import event
from providers import cut, stall, whole

from .bench import under
from .callers import ERRORS, PAIRS, PATHS, body, data_of, others
from .upstreams import MODELS, SPECS, Answer, aws_frame, events, framed, overloaded, streamed

HELLO = Answer("Hello, world")


def split(format, answer=HELLO, after=b"Hello,"):
    """The events up to the one that has these bytes, and the rest."""
    pieces = events(format, answer)
    at = next(number for number, piece in enumerate(pieces) if after in piece) + 1
    return pieces[:at], pieces[at:]


@pytest.mark.parametrize(("caller", "format"), PAIRS)
@pytest.mark.parametrize("word", [b"ponder", b"Hello,", b"Oslo"])
def test_each_piece_reaches_the_caller_before_the_next_is_sent(bench, caller, format, word):
    answer = Answer(HELLO.text, [("weather", {"city": "Oslo", "then": "a later half"})], "ponder a while")
    (start, rest), gate = split(format, answer, word), threading.Event()
    bench.provider.reply = streamed(format, *start, gate, *rest)
    reply = bench.gateway.open(PATHS[caller], body(caller, f"{format}::{MODELS[format]}", stream=True))
    assert any(word in line for line in reply)
    gate.set()
    assert {"chat": b"[DONE]", "responses": b"response.completed", "anthropic": b"message_stop"}[caller] in reply.read()


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_unknown_events_and_keep_alives_are_skipped(bench, caller, format):
    start, rest = split(format)
    extra = [framed(format, {"novelty": {}} if format == "bedrock" else {"type": "novelty", "text": "no"})]
    extra += [b": ping\n\n", b"id: 7\n\n", b"event: ping\ndata: alive\n\n"] * (format not in ("bedrock", "ollama"))
    assert bench.ask(caller, format, streamed(format, *extra, *start, *extra, *rest), True) == HELLO
    assert not any(line.startswith(b"id:") for line in bench.callers.raw.splitlines())


@pytest.mark.parametrize("format", [format for format in SPECS if format != "responses"])
def test_a_responses_stream_has_each_items_whole_life(bench, format):
    bench.ask("responses", format, Answer("Hello", [("weather", {"city": "Oslo"})], "Hmm", signature="c2ln"), True)
    sent = data_of(bench.callers.raw)
    thinking = "reasoning_summary_part.added reasoning_summary_text.delta reasoning_summary_text.done"
    lives = [
        f"{thinking} reasoning_summary_part.done",
        "content_part.added output_text.delta output_text.done content_part.done",
        "function_call_arguments.delta function_call_arguments.done",
    ]
    items = " ".join(f"output_item.added {life} output_item.done" for life in lives)
    kinds = [kind.removeprefix("response.") for kind, _ in itertools.groupby(it["type"] for it in sent)]
    assert kinds == f"created in_progress {items} completed".split()
    assert [it["sequence_number"] for it in sent] == list(range(len(sent)))
    output = sent[-1]["response"]["output"]
    assert [it["item"] for it in sent if it["type"] == "response.output_item.done"] == output
    assert all(output[it["output_index"]]["id"] == (it.get("item_id") or it["item"]["id"]) for it in sent[2:-1])


def carrying(format, data):
    if format == "bedrock":
        return aws_frame({":message-type": "event", ":event-type": "contentBlockDelta"}, data)
    return data + b"\n" if format == "ollama" else b"data: " + data + b"\n\n"


@pytest.mark.parametrize(("caller", "format"), PAIRS)
@pytest.mark.parametrize("data", [b'{"text": "lo', b'st"}}', b"<html>Bad gateway</html>"], ids=["start", "end", "html"])
def test_an_event_that_is_not_json_is_an_error(bench, caller, format, data):
    start, rest = split(format)
    with pytest.raises(ERRORS, match="not valid JSON"):
        bench.ask(caller, format, streamed(format, *start, carrying(format, data), *rest), True)


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_a_stream_without_its_end_is_an_error(bench, caller, format, streams):
    start, rest = split(format)
    for ending in (b"", rest[0][:9], cut):
        with pytest.raises(ERRORS) as raised:
            bench.ask(caller, format, streamed(format, *start, ending), streams)
        assert under("code", raised.value.body)[0] in ("upstream_cut", "upstream_unreachable")


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_an_error_after_output_is_raised_by_the_sdk(bench, caller, format):
    with pytest.raises(ERRORS, match="Too busy"):
        bench.ask(caller, format, streamed(format, *split(format)[0], overloaded(format)), True)
    assert b"Hello," in bench.callers.raw


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_a_body_that_is_no_answer_is_a_502(bench, caller, format, streams):
    pages = [whole(b"<html>Sign in</html>", status, {"content-type": "text/html"}) for status in (200, 502)]
    for reply in (*pages, whole(b'{"id": "'), whole(b""), whole({"unrelated": True}), whole([])):
        with pytest.raises(ERRORS) as raised:
            bench.ask(caller, format, reply, streams)
        assert under("code", raised.value.body)[0].startswith("upstream_")
        # A stream may have opened by then.
        assert streams or raised.value.status_code == 502


@pytest.mark.parametrize("format", SPECS)
def test_an_endless_event_is_given_up(bench, format):
    opening = b"\x7f\xff\xff\xff" if format == "bedrock" else event({"text": ""})[:-4]
    reply = streamed(format, *split(format)[0], opening, *[b"a" * 2**20] * 17, stall)
    with pytest.raises(ERRORS, match="16 MiB"):
        bench.ask(others(format)[0], format, reply, True)


def test_a_damaged_bedrock_frame_is_an_error(bench):
    damaged = b"".join(events("bedrock", HELLO)).replace(b"world", b"w0rld")
    with pytest.raises(ERRORS, match="checksum"):
        bench.ask("chat", "bedrock", streamed("bedrock", damaged), True)
