"""Tools, their calls in a stream, and their results in the next turn."""

import pytest

from answers import DONE, event
from providers import stream

from .bench import as_text, under
from .callers import HI, PAIRS, SCHEMA, data_of, others, tools
from .upstreams import SPECS, Answer, chunk

CALLS = [("weather", {"city": "Oslo"}), ("clock", {})]
OSLO, ROME = '{"city": "Oslo"}', '{"city": "Rome"}'


def piece(arguments, name=None, **call):
    return call | {"function": {"arguments": arguments} | ({"name": name} if name else {})}


def calls_in(*deltas):
    """A chat stream with a chunk for each list of pieces, or for each delta that is written out."""
    chunks = [chunk(**it) if isinstance(it, dict) else chunk(tool_calls=it) for it in deltas]
    return stream(*map(event, [*chunks, chunk("tool_calls")]), DONE)


@pytest.mark.parametrize("format", [format for format in SPECS if format != "chat"])
def test_calls_are_numbered_from_zero_whatever_comes_before(bench, format):
    bench.ask("chat", format, Answer("Looking.", CALLS * 2, "Hmm.", signature="c2ln"), True)
    pieces = [call for calls in under("tool_calls", data_of(bench.callers.raw)) for call in calls]
    assert [call["index"] for call in pieces if "id" in call] == [0, 1, 2, 3]


TWO_CALLS = {
    "no-index-one-delta": [[piece(OSLO, "a", id="x"), piece(ROME, "b", id="y")]],
    "no-index-no-id": [[piece(OSLO, "a"), piece(ROME, "b")]],
    "no-index-in-pieces": [[piece(OSLO[:5], "a", id="x")], [piece(OSLO[5:])], [piece(ROME, "b", id="y")]],
    "all-index-0": [[piece(OSLO, "a", id="x", index=0)], [piece(ROME, "b", id="y", index=0)]],
    "all-index-0-blank-ids": [[piece(OSLO, "a", id="", index=0)], [piece(ROME, "b", id="", index=0)]],
    "name-repeated": [
        [piece(OSLO[:5], "a", id="x", index=0)],
        [piece(OSLO[5:], "a", index=0)],
        [piece(ROME, "b", index=1)],
    ],
    "interleaved": [
        [piece(OSLO[:5], "a", id="x", index=0), piece(ROME[:5], "b", id="y", index=1)],
        [piece(ROME[5:], index=1)],
        [piece(OSLO[5:], index=0)],
    ],
}


@pytest.mark.parametrize("caller", others("chat"))
@pytest.mark.parametrize("shape", TWO_CALLS)
def test_calls_are_told_apart_however_they_are_labelled(bench, caller, shape):
    answer = bench.ask(caller, "chat", calls_in(*TWO_CALLS[shape]), True)
    assert answer.calls == [("a", {"city": "Oslo"}), ("b", {"city": "Rome"})]


@pytest.mark.parametrize("caller", others("chat"))
@pytest.mark.parametrize("field", ["content", "reasoning_content"])
def test_words_in_the_middle_of_a_call_do_not_cut_its_arguments(bench, caller, field):
    reply = calls_in([piece(OSLO[:5], "a", id="x", index=0)], {field: "Aside"}, [piece(OSLO[5:], index=0)])
    answer = bench.ask(caller, "chat", reply, True)
    assert (answer.calls, answer.text + answer.thinking) == ([("a", {"city": "Oslo"})], "Aside")


@pytest.mark.parametrize("caller", others("chat"))
@pytest.mark.parametrize("none", ["", "null"])
def test_a_call_without_arguments_ends_with_an_empty_object(bench, caller, none):
    reply = calls_in([piece(none[:2], "a", id="x", index=0)], [piece(none[2:], index=0), piece(none, "b", index=1)])
    assert bench.ask(caller, "chat", reply, True).calls == [("a", {}), ("b", {})]


@pytest.mark.parametrize(
    ("format", "key", "empty"),
    [
        ("responses", "arguments", "{}"),
        ("anthropic", "input", {}),
        ("gemini", "args", {}),
        ("bedrock", "input", {}),
        ("ollama", "arguments", {}),
    ],
)
@pytest.mark.parametrize("none", ["", "null"])
def test_empty_arguments_in_the_history_are_an_empty_object(bench, format, key, empty, none):
    call = {"role": "assistant", "tool_calls": [piece(none, "clock", id="x", type="function")]}
    history = [*HI, call, {"role": "tool", "tool_call_id": "x", "content": "noon"}]
    assert under(key, bench.sent("chat", format, history)) == [empty]


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_each_result_goes_back_tied_to_its_call(bench, caller, format, streams):
    declared = tools(caller, "weather", "clock")
    bench.ask(caller, format, Answer("Looking.", CALLS), streams, tools=declared)
    sent = bench.sent(caller, format, bench.callers.follow_up(caller), tools=declared)

    if format == "gemini":
        calls, results = under("functionCall", sent), under("functionResponse", sent)
        assert [(it["id"], it["name"]) for it in calls] == [(it["id"], it["name"]) for it in results]
    else:
        key = {"responses": "call_id", "anthropic": "tool_use_id", "bedrock": "toolUseId"}.get(format, "tool_call_id")
        assert under("id", sent) + under(key, sent) == bench.callers.ids * 2
    places = [as_text(sent).index(text) for text in ("Hi", "Oslo", "result 0", "result 1")]
    assert places == sorted(places)
    assert "Looking." in as_text(sent)
    assert as_text(sent).count(as_text(SCHEMA)) == 2


@pytest.mark.parametrize(("format", "key"), [("anthropic", "tool_use_id"), ("bedrock", "toolResult")])
def test_adjacent_results_make_one_turn_and_come_before_its_text(bench, format, key):
    calls = {"role": "assistant", "tool_calls": [piece("{}", "clock", id=id, type="function") for id in "xy"]}
    x, y = ({"role": "tool", "tool_call_id": id, "content": "noon"} for id in "xy")
    turns = bench.sent("chat", format, [*HI, calls, x, {"role": "user", "content": "Hurry"}, y])["messages"]
    assert [turn["role"] for turn in turns] == ["user", "assistant", "user"]
    assert [key in block for block in turns[2]["content"]] == [True, True, False]


@pytest.mark.parametrize("format", [format for format in SPECS if format != "anthropic"])
def test_long_names_are_shortened_apart_and_restored(bench, format, streams):
    names = [f"mcp__{'server_' * 10}{end}" for end in ("read", "write")]
    declared = tools("anthropic", *names)
    short = under("name", bench.sent("anthropic", format, tools=declared))
    assert len(set(short)) == 2
    assert all(len(name) <= 64 for name in short)

    answer = bench.ask("anthropic", format, Answer(calls=[(name, {}) for name in short]), streams, tools=declared)
    assert [name for name, _ in answer.calls] == names
    again = bench.sent("anthropic", format, bench.callers.follow_up("anthropic"), tools=declared)
    assert set(under("name", again)) == set(short)


FORCED = {
    "chat": {"type": "function", "function": {"name": "clock"}},
    "responses": {"type": "function", "name": "clock"},
    "anthropic": {"type": "tool", "name": "clock"},
    "gemini": {"mode": "ANY", "allowedFunctionNames": ["clock"]},
    "bedrock": {"tool": {"name": "clock"}},
}
ANY = {
    "chat": "required",
    "responses": "required",
    "anthropic": {"type": "any"},
    "gemini": {"mode": "ANY"},
    "bedrock": {"any": {}},
}


@pytest.mark.parametrize(("caller", "format"), PAIRS)
@pytest.mark.parametrize("choice", [FORCED, ANY], ids=["named", "any"])
def test_a_forced_call_is_carried_or_refused(bench, caller, format, choice):
    fields = {"tools": tools(caller, "clock"), "tool_choice": choice[caller]}
    if format == "ollama":
        assert "tool_choice" in bench.refusal(caller, format, **fields)
    else:
        key = {"gemini": "functionCallingConfig", "bedrock": "toolChoice"}.get(format, "tool_choice")
        assert under(key, bench.sent(caller, format, **fields)) == [choice[format]]


def test_one_call_at_a_time_is_carried_both_ways(bench):
    choice = {"type": "auto", "disable_parallel_tool_use": True}
    assert bench.sent("chat", "anthropic", tools=tools("chat", "a"), parallel_tool_calls=False)["tool_choice"] == choice
    sent = bench.sent("anthropic", "chat", tools=tools("anthropic", "a"), tool_choice=choice)
    assert sent["parallel_tool_calls"] is False
