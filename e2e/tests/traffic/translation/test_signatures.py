"""Signed thinking goes back to whoever signed it, and to nobody else."""

import pytest

from providers import whole

from ..resources import route
from .bench import as_text, under
from .callers import HI, PAIRS, PATHS, others, tools
from .upstreams import MODELS, Answer, says, speaking

FIRST, SECOND = "Zmlyc3Qgc2lnbg+/", "c2Vjb25kIHNpZ24="
KEYS = {"responses": "encrypted_content", "gemini": "thoughtSignature"}


def signed(signature):
    return Answer(calls=[("clock", {})], thinking="What time is it?", signature=signature)


@pytest.mark.parametrize(("caller", "format"), [pair for pair in PAIRS if "ollama" not in pair])
def test_signatures_return_unchanged_and_in_order(bench, caller, format, streams):
    history = HI
    for signature in (FIRST, SECOND):
        bench.ask(caller, format, signed(signature), streams, history, tools=tools(caller, "clock"))
        history = bench.callers.follow_up(caller, history)
    sent = bench.sent(caller, format, history, tools=tools(caller, "clock"))
    assert under(KEYS.get(format, "signature"), sent) == [FIRST, SECOND]
    assert format == "gemini" or as_text(sent).count("What time is it?") == 2
    assert "pst1-" not in as_text(sent)


def test_unsigned_thinking_is_dropped_and_the_rest_kept(bench):
    blocks = [
        {"type": "thinking", "thinking": "unsigned", "signature": ""},
        {"type": "thinking", "thinking": "signed", "signature": FIRST},
        {"type": "redacted_thinking", "data": SECOND},
    ]
    sent = bench.sent("chat", "anthropic", [*HI, {"role": "assistant", "content": "A", "thinking_blocks": blocks}, *HI])
    assert sent["messages"][1]["content"] == [*blocks[1:], {"type": "text", "text": "A"}]
    assert bench.dropped == {"thinking_blocks"}


def test_a_chat_client_that_keeps_only_the_calls_still_returns_the_signature(bench, streams):
    bench.ask("chat", "gemini", signed(FIRST), streams)
    bench.callers.said = [{"role": "assistant", "tool_calls": bench.callers.said[0]["tool_calls"]}]
    assert under("thoughtSignature", bench.sent("chat", "gemini", bench.callers.follow_up("chat"))) == [FIRST]


@pytest.fixture
def second_turn(serve, first, second, callers_of):
    """What the second target gets when the first has signed a turn and then fails."""

    def play(caller, signer, successor, signature=FIRST):
        targets = [{"provider": "first", "model": MODELS[signer]}, {"provider": "second", "model": MODELS[successor]}]
        providers = speaking(signer, first.url, "first"), speaking(successor, second.url, "second")
        gateway = serve(*providers, route("m", *targets))
        callers = callers_of(gateway)
        first.script(says(signer, signed(signature), True), whole({"error": "busy"}, 503))
        second.reply = says(successor, Answer("Noon"), False)
        callers.ask(caller, "m", True)
        history = {"input" if caller == "responses" else "messages": callers.follow_up(caller)}
        assert gateway.post(PATHS[caller], {"model": "m", "max_tokens": 99} | history).served_by == "second"
        assert "result 0" in second.last.body.decode()
        return second.last.json

    return play


@pytest.mark.parametrize("caller", PATHS)
def test_another_gemini_endpoint_gets_the_stand_in_signature(second_turn, caller):
    assert under("thoughtSignature", second_turn(caller, "gemini", "gemini")) == ["skip_thought_signature_validator"]


@pytest.mark.parametrize("caller", others("responses"))
def test_another_account_gets_no_encrypted_reasoning(second_turn, caller):
    assert under("encrypted_content", second_turn(caller, "responses", "responses")) == []


@pytest.mark.parametrize("caller", PATHS)
def test_claudes_signature_holds_wherever_claude_is_served(second_turn, caller):
    assert under("signature", second_turn(caller, "bedrock", "anthropic")) == [FIRST]


@pytest.mark.parametrize(("caller", "signer"), [pair for pair in PAIRS if pair != ("anthropic", "bedrock")])
def test_a_native_upstream_gets_nothing_that_another_format_signed(second_turn, caller, signer):
    sent = second_turn(caller, signer, caller)
    assert [it for it in ("pst1-", FIRST, '"signature"', "encrypted_content") if it in as_text(sent)] == []
    assert "clock" in under("name", sent)


@pytest.mark.parametrize("caller", others("chat"))
def test_deepseek_gets_its_reasoning_back(bench, caller, streams):
    bench.ask(caller, "chat", signed(""), streams)
    sent = bench.sent(caller, "chat", bench.callers.follow_up(caller), model="deepseek-reasoner")
    assert under("reasoning_content", sent) == ["What time is it?"]
