"""What an answered request costs."""

import json
from decimal import Decimal

import pytest

import answers
from providers import stream, whole
from standalone import prompt

from ..resources import MESSAGES, key, route, upstream
from ..test_recorded import ABSENT, RECORDED
from ..translation.callers import PATHS, body
from ..translation.recordings import Recording, recordings
from ..translation.upstreams import speaking
from .accounts import as_key, budget, call, priced

SONNET = "claude-sonnet-4-5-20250929"
KEY = key("k", limits={"costPerMonth": "9000"})
# Primes, so that no token can pass for one of another kind.
RATES = {"input": "3", "output": "17", "cacheRead": "0.7", "cacheWrite": "5", "cacheWrite1h": "11", "reasoning": "23"}


def charged(gateway, path, request):
    """By the budget. A whole reply's header must say the same."""
    before = budget(gateway)
    reply = gateway.post(path, request, as_key())
    assert reply.status == 200, reply
    cost = round(Decimal(budget(gateway) - before), 9)
    header = reply.headers.get("x-penstock-cost")
    assert header is None if request.get("stream") else Decimal(header) == cost
    assert "x-penstock-estimated" not in reply.headers
    return cost


def anthropic_says(usage, streams):
    if not streams:
        return whole(answers.message("Hi") | {"usage": usage})
    opening = answers.message("") | {"content": [], "usage": usage | {"output_tokens": 1}}
    closing = {
        "type": "message_delta",
        "delta": {"stop_reason": "end_turn"},
        "usage": {"output_tokens": usage["output_tokens"]},
    }
    events = answers.message_events("Hi")
    return stream(
        answers.event({"type": "message_start", "message": opening}), *events[1:4], answers.event(closing), events[5]
    )


def hourly(input):
    written = {"cache_creation_input_tokens": 3000, "cache_creation": {"ephemeral_1h_input_tokens": 1000}}
    return {"input_tokens": input, "output_tokens": 0} | written


@pytest.mark.parametrize(
    ("usage", "cost"),
    [
        pytest.param(
            {"input_tokens": 3, "cache_creation_input_tokens": 12304, "output_tokens": 550}, "0.054399", id="w16"
        ),
        pytest.param({"input_tokens": 10, "cache_read_input_tokens": 100000, "output_tokens": 2}, "0.03006", id="w17"),
        pytest.param(hourly(197_000), "0.6045", id="w18"),
        pytest.param(hourly(197_001), "1.209006", id="w18-long-context"),
    ],
)
def test_the_tables_price_comes_out_in_every_format_streamed_and_whole(start, provider, usage, cost):
    gateway = start(upstream("p", provider.url, "Anthropic", lists=SONNET), KEY)
    for caller, path in PATHS.items():
        for streams in (False, True):
            provider.script(anthropic_says(usage, streams))
            assert charged(gateway, path, body(caller, SONNET, stream=streams)) == Decimal(cost), (caller, streams)


def test_bedrocks_hourly_writes_have_their_own_rate(start, provider):
    gateway = start(speaking("bedrock", provider.url, "p", models=[{"name": "m", "price": RATES}]), KEY)
    usage = {
        "inputTokens": 1,
        "outputTokens": 0,
        "cacheWriteInputTokens": 110,
        "cacheDetails": [{"ttl": "1h", "inputTokens": 100}],
    }
    reply = {"output": {"message": {"content": [{"text": "Hi"}]}}, "stopReason": "end_turn", "usage": usage}
    provider.reply = whole(reply)
    for caller, path in PATHS.items():
        for streams in (False, True):
            cost = charged(gateway, path, body(caller, "m", stream=streams))
            assert cost * 10**6 == 3 + 10 * 5 + 100 * 11, (caller, streams)


def written_to_cache(recording):
    """All of it, and the part for an hour."""
    usages = (
        [it.get("message", it).get("usage") or {} for it in recording.values()]
        if recording.format in ("anthropic", "bedrock")
        else []
    )
    written = [it.get("cache_creation_input_tokens", it.get("cacheWriteInputTokens", 0)) for it in usages]
    for_an_hour = [(it.get("cache_creation") or {}).get("ephemeral_1h_input_tokens", 0) for it in usages]
    return max([0, *written]), max([0, *for_an_hour])


@pytest.mark.parametrize("recording", recordings(lambda it: not it.error() and any(it.answer().tokens)))
def test_a_recording_costs_the_same_streamed_and_whole(start, provider, recording: Recording):
    gateway = start(speaking(recording.format, provider.url, "p", models=[{"name": "m", "price": RATES}]), KEY)
    provider.reply = stream(recording.body, headers={"content-type": recording.content_type})
    (input, output, read, reasoning), (written, for_an_hour) = recording.answer().tokens, written_to_cache(recording)
    tokens = [input - read - written, output - reasoning, read, written - for_an_hour, for_an_hour, reasoning]
    cost = sum(count * Decimal(rate) for count, rate in zip(tokens, RATES.values(), strict=True)) / 10**6
    for caller, path in PATHS.items():
        # Only translation turns a stream into a whole reply, or the other way.
        for streams in [recording.streams] if caller == recording.format else [False, True]:
            assert charged(gateway, path, body(caller, "m", stream=streams)) == cost > 0, (caller, streams)


@pytest.mark.parametrize("file", sorted(it.name for it in RECORDED.glob("openai-embeddings/*.json")) or [ABSENT])
def test_a_recorded_embedding_costs_its_input(start, provider, file):
    recorded = json.loads((RECORDED / "openai-embeddings" / file).read_text())
    request, reply = recorded["request"]["body"], json.loads(recorded["response"]["body"])
    provider.reply = whole(reply)
    gateway = start(upstream("p", provider.url, lists=request["model"]), KEY)
    assert charged(gateway, "/v1/embeddings", request) == reply["usage"]["prompt_tokens"] * Decimal("0.02") / 10**6


def test_a_providers_price_replaces_the_tables_with_its_defaults_and_tiers(start, provider):
    price = {
        "input": "1",
        "output": "2",
        "cacheWrite": "3",
        "perRequest": "0.5",
        "tiers": [{"above": 111, "input": "10"}],
    }
    gateway = start(upstream("p", provider.url, "Anthropic", models=[{"name": SONNET, "price": price}]), KEY)
    usage = {"cache_read_input_tokens": 10, "cache_creation_input_tokens": 100, "output_tokens": 1000}
    usage |= {"cache_creation": {"ephemeral_1h_input_tokens": 50}, "output_tokens_details": {"thinking_tokens": 500}}
    for input, cost in [(1, "0.502311"), (2, "0.50242")]:
        provider.script(anthropic_says(usage | {"input_tokens": input}, False))
        assert charged(gateway, MESSAGES, prompt(SONNET, max_tokens=9)) == Decimal(cost)


def test_speech_has_no_price_but_a_providers_own(start, provider):
    models = [{"name": "tts-1"}, {"name": "voice", "price": {"perRequest": "0.015"}}]
    gateway = start(upstream("p", provider.url, models=models), KEY)
    replies = [gateway.post("/v1/audio/speech", {"model": it, "input": "Hi"}, as_key()) for it in ("tts-1", "voice")]
    assert (replies[0].error, replies[1].status, budget(gateway)) == ((403, "unpriced_model"), 200, 0.015)


def test_a_service_tier_changes_the_price_only_if_the_provider_is_asked_for_it(start, provider):
    gateway = start(upstream("p", provider.url, lists="gpt-5.4"), KEY)
    usual, flex = (
        Decimal(call(gateway, model="gpt-5.4", service_tier=it).headers["x-penstock-cost"]) for it in ("auto", "flex")
    )
    assert 0 < flex < usual
    assert charged(gateway, MESSAGES, prompt("gpt-5.4", max_tokens=9, service_tier="flex")) == usual
    assert "service_tier" not in provider.last.json


def test_a_fallback_is_charged_at_its_own_price_and_a_provider_cannot_set_the_header(start, first, second):
    first.reply, second.reply = whole({}, 503), whole(answers.completion("Hi"), headers={"x-penstock-cost": "0"})
    gateway = start(priced(first.url), priced(second.url, {"perRequest": "3"}, "spare"), route("m", "p", "spare"), KEY)
    assert charged(gateway, PATHS["chat"], prompt("m")) == 3
