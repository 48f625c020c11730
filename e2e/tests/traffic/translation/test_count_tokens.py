"""Anthropic's count_tokens on every upstream."""

import pytest
from openai.types.responses.input_token_count_params import InputTokenCountParams

from providers import whole

from . import schemas
from .bench import as_text
from .callers import HI, tools
from .upstreams import SPECS

COUNTS = {
    "responses": ("/v1/responses/input_tokens", "input_tokens"),
    "gemini": ("/v1beta/models/m:countTokens", "totalTokens"),
    "bedrock": ("/model/m/count-tokens", "inputTokens"),
}
LONG = "word " * 200


def count(bench, format, messages=HI, **fields):
    """The count, and whether it is an estimate."""
    reply = bench.gateway.post(
        "/v1/messages/count_tokens?beta=true", {"model": f"{format}::m", "messages": messages} | fields
    )
    assert reply.status == 200, reply
    return reply.json["input_tokens"], "x-penstock-estimated" in reply.headers


@pytest.mark.parametrize("format", COUNTS)
def test_an_upstream_that_can_count_does(bench, format):
    path, key = COUNTS[format]
    bench.provider.reply = whole({key: 4321})
    assert count(bench, format, system="Be brief", tools=tools("anthropic", "clock")) == (4321, False)
    sent = bench.provider.last.json
    assert bench.provider.last.target == path
    assert all(word in as_text(sent) for word in ("Be brief", "clock", "Hi"))
    if format == "responses":
        schemas.check(sent, InputTokenCountParams)
    elif format == "bedrock":
        schemas.check_bedrock(sent, "CountTokensRequest")
    else:
        assert sent["generateContentRequest"].pop("model") == "models/m"
        schemas.check_request(format, sent["generateContentRequest"])


@pytest.mark.parametrize("format", SPECS)
def test_any_other_gets_an_estimate(bench, format):
    bench.provider.reply = whole({"error": "no such path"}, 404)
    tokens, estimated = count(bench, format, [{"role": "user", "content": LONG}])
    assert estimated
    assert 150 < tokens < 400


def test_an_estimate_counts_every_part(bench):
    image = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "AAAA"}}
    nested = {"type": "tool_result", "tool_use_id": "x", "content": [{"type": "text", "text": LONG}]}
    blocks = [image, nested, {"type": "hologram", "words": LONG}]
    additions = [{"system": LONG}, {"tools": [{"name": "a", "description": LONG, "input_schema": {}}]}]
    additions += [{"messages": [*HI, {"role": "user", "content": [block]}]} for block in blocks]
    least = count(bench, "chat")[0] + 150
    assert [more for more in additions if count(bench, "chat", **more)[0] < least] == []
