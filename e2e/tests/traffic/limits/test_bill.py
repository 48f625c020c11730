"""The bill is the vendor's: tiers, compaction, media and tools. The rates are those of the built-in table."""

from decimal import Decimal

import pytest

import answers
from providers import stream, whole
from standalone import CHAT, prompt

from ..resources import MESSAGES, RESPONSES, key, upstream
from .accounts import as_key, call, priced, settles

BUDGET = key("k", limits={"costPerMonth": "9000"})
IMAGES = "/v1/images/generations"
THOUSAND_EACH_WAY = {"input_tokens": 1000, "output_tokens": 1000}


@pytest.fixture
def charged(start, provider):
    """Makes one call whose provider gives this reply, and returns what the budget counts."""

    def charge(type_, path, body, reply, **spec):
        gateway = start(upstream("p", provider.url, type_, **spec), BUDGET, defaultProvider="p")
        provider.reply = reply
        answer = gateway.post(path, body, as_key())
        assert answer.status == 200, answer.body
        return Decimal(str(settles(gateway)))

    return charge


def completion(usage=None, **fields):
    counts = {"prompt_tokens": 1000, "completion_tokens": 1000} | (usage or {})
    return answers.completion("Hi") | {"usage": counts} | fields


def message(**usage):
    return whole(answers.message("Hi") | {"usage": THOUSAND_EACH_WAY | usage})


@pytest.mark.parametrize("path", [CHAT, MESSAGES], ids=["passed through", "translated"])
@pytest.mark.parametrize("streams", [False, True], ids=["whole", "streamed"])
@pytest.mark.parametrize(
    ("asked", "served", "dollars"),
    [("auto", "priority", "0.035"), ("priority", "default", "0.0175"), ("auto", "flex", "0.00875")],
)
def test_the_tier_that_served_is_billed_and_not_the_one_asked_for(charged, path, streams, asked, served, dollars):
    reply = completion(service_tier=served)
    events = [*answers.completion_events("Hi")[:-1], answers.event(reply | {"choices": []}), answers.DONE]
    body = prompt("gpt-5.4", max_tokens=2000, stream=streams, service_tier=asked)
    assert charged("OpenAI", path, body, stream(*events) if streams else whole(reply)) == Decimal(dollars)


@pytest.mark.parametrize(("served", "dollars"), [("fast", "0.048"), ("standard", "0.024")])
def test_the_speed_that_served_is_billed(charged, served, dollars):
    body = prompt("claude-opus-5-5", max_tokens=2000, speed="fast")
    assert charged("Anthropic", MESSAGES, body, message(speed=served)) == Decimal(dollars)


def test_compaction_is_billed_beside_the_answer_and_does_not_make_its_prompt_a_long_one(charged):
    compaction = {"type": "compaction", "input_tokens": 199_500, "output_tokens": 3000}
    reply = message(iterations=[compaction, {"type": "message", **THOUSAND_EACH_WAY}])
    # 200,500 tokens at $3 and 4,000 at $15. One prompt of that length would cost twice as much.
    assert charged("Anthropic", MESSAGES, prompt("claude-sonnet-4-5", max_tokens=9), reply) == Decimal("0.6615")


def test_anthropics_searches_are_billed(charged):
    reply = message(server_tool_use={"web_search_requests": 3, "web_fetch_requests": 5})
    assert charged("Anthropic", MESSAGES, prompt("claude-opus-5-5", max_tokens=9), reply) == Decimal("0.054")


def test_openais_searches_are_billed_and_opening_a_page_is_not(charged):
    calls = [
        {"type": "web_search_call", "action": {"type": "search"}},
        {"type": "web_search_call", "action": {"type": "open_page"}},
        {"type": "file_search_call"},
    ]
    reply = whole({"id": "resp_1", "output": calls, "usage": THOUSAND_EACH_WAY})
    body = {"model": "gpt-5.4", "input": "Hi"}
    assert charged("OpenAI", RESPONSES, body, reply, responsesApi=True) == Decimal("0.03")


def test_audio_tokens_have_their_own_rates(charged):
    details = {"prompt_tokens_details": {"audio_tokens": 900}, "completion_tokens_details": {"audio_tokens": 800}}
    # Input: 900 at $32 and 100 at $2.50. Output: 800 at $64 and 200 at $10.
    assert charged("OpenAI", CHAT, prompt("gpt-audio"), whole(completion(details))) == Decimal("0.08225")


def test_geminis_audio_is_billed_as_audio_to_a_caller_whose_format_cannot_say_so(charged):
    modalities = [{"modality": "TEXT", "tokenCount": 100}, {"modality": "AUDIO", "tokenCount": 900}]
    reply = {
        "candidates": [{"content": {"parts": [{"text": "Hi"}]}, "finishReason": "STOP"}],
        "usageMetadata": {"promptTokenCount": 1000, "candidatesTokenCount": 1000, "promptTokensDetails": modalities},
    }
    models = [{"name": "m", "price": {"input": "0.3", "audioInput": "1", "output": "2.5"}}]
    assert charged("Gemini", MESSAGES, prompt("m", max_tokens=9), whole(reply), models=models) == Decimal("0.00343")


def test_an_image_model_is_billed_by_its_tokens(charged):
    usage = THOUSAND_EACH_WAY | {"input_tokens_details": {"image_tokens": 900, "text_tokens": 100}}
    reply = whole({"data": [{"b64_json": "AAAA"}], "usage": usage})
    # Input: 900 at $10 and 100 at $5. Output: 1,000 at $40.
    assert charged("OpenAI", IMAGES, {"model": "gpt-image-1", "prompt": "A cat"}, reply) == Decimal("0.0495")


def test_a_price_per_request_is_charged_for_each_image(start, provider):
    gateway = start(priced(provider.url), BUDGET)
    provider.reply = whole({"data": [{"url": "https://example.com/cat.png"}] * 3})
    assert gateway.post(IMAGES, {"model": "m", "prompt": "A cat", "n": 3}, as_key()).headers["x-penstock-cost"] == "3"


@pytest.mark.parametrize("model", ["gpt-6.2-sol", "gpt-6.3-astra"])
def test_models_that_are_newer_than_the_crates_own_table_have_a_price(charged, model):
    assert charged("OpenAI", CHAT, prompt(model), whole(completion())) > 0


def test_the_default_price_serves_a_model_without_one_and_is_marked_as_an_estimate(start, provider):
    gateway = start(upstream("p", provider.url), BUDGET, defaultPrice={"input": "10", "output": "50"})
    provider.reply = whole(completion())
    unknown, known = (call(gateway, model=model).headers for model in ("our-fine-tune", "gpt-5.4"))
    assert (unknown["x-penstock-cost"], unknown["x-penstock-estimated"]) == ("0.06", "true")
    assert (known["x-penstock-cost"], known.get("x-penstock-estimated")) == ("0.0175", None)


def test_an_image_whose_tokens_are_not_reported_is_estimated(charged):
    reply = whole({"data": [{"b64_json": "AAAA"}]})
    # 6,240 tokens at $40.
    assert charged("OpenAI", IMAGES, {"model": "gpt-image-1", "prompt": "A cat"}, reply) == Decimal("0.2496")


def test_a_default_price_for_tokens_does_not_make_speech_free(start, provider):
    gateway = start(upstream("p", provider.url), BUDGET, defaultPrice={"input": "10", "output": "50"})
    refusal = gateway.post("/v1/audio/speech", {"model": "tts-1", "input": "Hi"}, as_key())
    assert refusal.error == (403, "unpriced_model")
