"""Every pair of formats gives the caller's SDK the answer that the upstream gave."""

import dataclasses

import pytest

from answers import event
from providers import stream

from .callers import PAIRS, data_of, others
from .upstreams import SPECS, Answer, events, streamed

CALLS = [("weather", {"city": "Zürich"}), ("clock", {}), ("weather", {"city": '東京 "}'})]
FULL = Answer("Let me look 🌦.", CALLS, "Two cities, then.", "calls", (120, 45, 100, 30), "c2lnbmVk")


def as_counted(format, answer):
    """Bedrock does not count reasoning apart, and Ollama counts neither that nor its cache."""
    known = {"bedrock": 3, "ollama": 2}.get(format, 4)
    return dataclasses.replace(answer, tokens=(*answer.tokens[:known], *[0] * (4 - known)))


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_thinking_text_calls_and_counts_all_arrive(bench, caller, format, streams):
    assert bench.ask(caller, format, FULL, streams) == as_counted(format, FULL)


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_a_stream_may_be_cut_at_every_byte(bench, caller, format):
    pieces = [bytes([byte]) for byte in b"".join(events(format, FULL))]
    assert bench.ask(caller, format, streamed(format, *pieces), True) == as_counted(format, FULL)


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_a_stop_after_calls_is_for_the_calls_unless_it_is_for_length(bench, caller, format, streams):
    assert bench.ask(caller, format, Answer(calls=CALLS, stop="stop"), streams).stop == "calls"
    assert bench.ask(caller, format, Answer(calls=CALLS, stop="length"), streams).stop == "length"


@pytest.mark.parametrize(("caller", "format"), [pair for pair in PAIRS if "ollama" not in pair])
def test_an_answer_that_was_filtered_away_says_so(bench, caller, format, streams):
    assert bench.ask(caller, format, Answer(stop="filtered"), streams) == Answer(stop="filtered")


@pytest.mark.parametrize("format", [format for format in SPECS if format != "anthropic"])
def test_no_blank_block_comes_beside_a_call(bench, format, streams):
    bench.ask("anthropic", format, Answer("\n\n", CALLS[:1]), streams)
    assert [block["type"] for block in bench.callers.said[0]["content"]] == ["tool_use"]


def test_a_chat_upstream_is_asked_for_usage(bench):
    assert bench.sent("anthropic", "chat", stream=True)["stream_options"] == {"include_usage": True}


@pytest.mark.parametrize("format", [format for format in SPECS if format != "chat"])
def test_a_chat_caller_gets_the_usage_chunk_only_if_it_asks(bench, format):
    unasked = data_of(bench.post("chat", format, stream=True).body)
    assert all(chunk["choices"] and "usage" not in chunk for chunk in unasked)
    *chunks, last = data_of(bench.post("chat", format, stream=True, stream_options={"include_usage": True}).body)
    assert (len(chunks), last["choices"], last["usage"]["total_tokens"]) == (len(unasked), [], 48)


@pytest.mark.parametrize("caller", others("anthropic"))
@pytest.mark.parametrize(
    ("closing", "tokens"),
    [
        pytest.param({"output_tokens": 9}, (100, 9, 40, 0), id="w20-a-total"),
        pytest.param({"output_tokens": 9, "input_tokens": 500}, (540, 9, 40, 0), id="w21-input-too"),
        pytest.param({"output_tokens": 9, "input_tokens": None}, (100, 9, 40, 0), id="w21-null-is-absent"),
        pytest.param({"input_tokens": 20, "cache_read_input_tokens": 80}, (100, 1, 80, 0), id="w22-smaller"),
    ],
)
def test_each_of_anthropics_last_counts_replaces_its_first(bench, caller, closing, tokens):
    *start, _, end = events("anthropic", Answer("Hello", tokens=(100, 0, 40, 0)))
    delta = event({"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": closing})
    assert bench.ask(caller, "anthropic", stream(*start, delta, end), True).tokens == tokens


@pytest.mark.parametrize("format", ["chat", "responses", "gemini", "bedrock"])
def test_the_last_delta_has_the_full_counts(bench, format):
    bench.ask("anthropic", format, FULL, True)
    usage = data_of(bench.callers.raw)[-2]["usage"]
    assert (usage["input_tokens"], usage["cache_read_input_tokens"], usage["output_tokens"]) == (20, 100, 45)
