"""Limits and effort, what is dropped, and what cannot be."""

import pytest

from standalone import CHAT

from ..resources import MESSAGES
from .bench import as_text, under
from .callers import PAIRS, body
from .upstreams import speaking

LIMITS = {
    "chat": "max_tokens",
    "responses": "max_output_tokens",
    "anthropic": "max_tokens",
    "gemini": "maxOutputTokens",
    "bedrock": "maxTokens",
    "ollama": "num_predict",
}
LOW_EFFORT = {
    "chat": {"reasoning_effort": "low"},
    "responses": {"reasoning": {"effort": "low"}},
    "anthropic": {"thinking": {"type": "enabled", "budget_tokens": 2048}},
}


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_the_output_limit_has_the_upstreams_name(bench, caller, format):
    assert under(LIMITS[format], bench.sent(caller, format, **{LIMITS[caller]: 321})) == [321]
    assert not bench.dropped


def test_both_names_of_the_limit_are_read_and_the_newer_wins(bench):
    assert bench.sent("chat", "anthropic", max_completion_tokens=20)["max_tokens"] == 20
    assert bench.sent("chat", "anthropic", max_completion_tokens=20, max_tokens=10)["max_tokens"] == 20


@pytest.mark.parametrize(
    ("model", "spec", "name"),
    [
        ("llama", {}, "max_tokens"),
        ("gpt-5", {}, "max_completion_tokens"),
        ("llama", {"maxCompletionTokens": True}, "max_completion_tokens"),
        ("gpt-5", {"maxCompletionTokens": False}, "max_tokens"),
    ],
)
def test_one_name_of_the_limit_is_sent(serve, provider, model, spec, name):
    serve(speaking("chat", provider.url, **spec)).post(MESSAGES, body("anthropic", f"chat::{model}"))
    assert [key for key in provider.last.json if key.startswith("max_")] == [name]


def test_the_models_limit_is_the_default_and_the_most(serve, provider):
    gateway = serve(speaking("anthropic", provider.url, models=[{"name": "m", "maxOutputTokens": 12345}]))
    for asked, sent in ((None, 12345), (99999, 12345), (10, 10)):
        gateway.post(CHAT, body("chat", "m", max_tokens=asked))
        assert provider.last.json["max_tokens"] == sent


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_reasoning_effort_is_carried(bench, caller, format):
    key, value = {
        "chat": ("reasoning_effort", "low"),
        "responses": ("effort", "low"),
        "gemini": ("thinkingLevel", "LOW"),
        "ollama": ("think", True),
    }.get(format, ("budget_tokens", 2048))
    assert under(key, bench.sent(caller, format, **LOW_EFFORT[caller])) == [value]
    assert not bench.dropped


def test_a_newer_claude_gets_an_effort_in_place_of_a_budget(bench):
    sent = bench.sent("chat", "anthropic", model="claude-opus-4-7", reasoning_effort="high", temperature=0.5)
    assert (sent["thinking"]["type"], sent["output_config"]) == ("adaptive", {"effort": "high"})
    assert bench.dropped == {"temperature"}


def test_a_model_that_does_not_reason_gets_no_effort(bench):
    assert "reasoning_effort" not in bench.sent("anthropic", "chat", model="gpt-4o", **LOW_EFFORT["anthropic"])
    assert bench.dropped == {"thinking"}


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_an_unknown_field_is_dropped_and_named(bench, caller, format, streams):
    sent = bench.sent(caller, format, stream=streams, client_metadata={"from": "an agent"}, unset=None)
    assert "an agent" not in as_text(sent)
    assert bench.dropped == {"client_metadata"}


def test_a_fields_name_cannot_break_the_header(bench):
    bench.sent("chat", "anthropic", **{"a\r\nx-evil: é": 1})
    assert bench.dropped == {"a__x-evil___"}


@pytest.mark.parametrize(
    ("caller", "fields", "named"),
    [
        ("chat", {"n": 2}, "`n`"),
        ("chat", {"logprobs": True}, "logprobs"),
        ("chat", {"web_search_options": {}}, "web_search_options"),
        ("chat", {"history": "Hi"}, "messages"),
        ("chat", {"history": []}, "messages"),
        ("responses", {"previous_response_id": "resp_1"}, "previous_response_id"),
        ("responses", {"tools": [{"type": "code_interpreter"}]}, "code_interpreter"),
        ("anthropic", {"tools": [{"type": "web_search_20250305", "name": "web_search"}]}, "web_search"),
        ("anthropic", {"history": [{"role": "user", "content": [{"type": "hologram"}]}]}, "hologram"),
    ],
)
def test_what_would_change_the_answer_is_refused_by_name(bench, caller, fields, named):
    assert named in bench.refusal(caller, "gemini", **fields)


def test_a_refusal_quotes_only_the_start_of_a_long_name(bench):
    assert len(bench.refusal("responses", "chat", tools=[{"type": "x" * 100_000}])) < 400


def test_a_cache_key_turns_on_claudes_caching(bench):
    sent = bench.sent("responses", "anthropic", model="claude-sonnet-4-6", prompt_cache_key="session")
    assert (sent["cache_control"], bench.dropped) == ({"type": "ephemeral"}, set())
    assert "cache_control" not in bench.sent("responses", "anthropic", model="claude-sonnet-4-6")


def test_claude_codes_billing_note_stays_out_of_the_prompt(bench):
    texts = ["x-anthropic-billing-header: cc_version=2.1; cch=1f3a9;", "Be brief."]
    sent = bench.sent("anthropic", "chat", system=[{"type": "text", "text": text} for text in texts])
    assert (sent["messages"][0]["content"], bench.dropped) == ("Be brief.", {"x-anthropic-billing-header"})


@pytest.mark.parametrize("format", ["chat", "ollama"])
def test_a_local_model_gets_system_text_only_at_the_start(bench, format):
    history = [{"role": "user", "content": "Hi"}, {"role": "system", "content": "It is Monday."}]
    messages = bench.sent("anthropic", format, history, system="Be brief.")["messages"]
    assert [message["role"] for message in messages] == ["system", "user"]
    assert "It is Monday." in messages[1]["content"]
