"""OpenAI's embeddings on the other upstreams."""

import base64
import struct

import pytest
from google.genai import types as gemini
from ollama._types import EmbedRequest
from openai.types import CreateEmbeddingResponse

from providers import whole

from . import schemas
from .bench import under
from .upstreams import speaking

PATH = "/v1/embeddings"
TEXTS = [str(number) for number in range(100)]
# For each kind of upstream: its format, its own settings, its model and the end of its path.
UPSTREAMS = {
    "gemini": ("gemini", {}, "gemini-embedding-001", "/v1beta/models/gemini-embedding-001:batchEmbedContents"),
    "vertex": ("gemini", {"gcpProject": "shop"}, "text-embedding-005", "/google/models/text-embedding-005:predict"),
    "titan": ("bedrock", {}, "amazon.titan-embed-text-v2", "/model/amazon.titan-embed-text-v2/invoke"),
    "cohere": ("bedrock", {}, "cohere.embed-v4", "/model/cohere.embed-v4/invoke"),
    "ollama": ("ollama", {}, "nomic-embed-text", "/api/embed"),
}


def vector(text):
    return [float(text), 0.5, -0.25]


def embed(request):
    asked = request.json
    if "requests" in asked:
        reply = {"embeddings": [{"values": vector(text)} for text in under("text", asked)]}
    elif "instances" in asked:
        each = [{"values": vector(text), "statistics": {"token_count": 2}} for text in under("content", asked)]
        reply = {"predictions": [{"embeddings": it} for it in each]}
    elif "inputText" in asked:
        reply = {"embedding": vector(asked["inputText"]), "inputTextTokenCount": 2}
    elif "texts" in asked:
        reply = {"embeddings": {"float": [vector(text) for text in asked["texts"]]}}
    else:
        reply = {"embeddings": [vector(text) for text in asked["input"]], "prompt_eval_count": 2 * len(asked["input"])}
    whole(reply)(request)


@pytest.mark.parametrize("kind", UPSTREAMS)
def test_vectors_come_in_order_and_in_the_encoding_asked_for(serve, provider, kind):
    format, spec, model, path = UPSTREAMS[kind]
    gateway, provider.reply = serve(speaking(format, provider.url, **spec)), embed
    reply = gateway.post(PATH, {"model": f"{format}::{model}", "input": TEXTS, "dimensions": 3})
    schemas.check(reply.json, CreateEmbeddingResponse)
    assert [(it["index"], it["embedding"]) for it in reply.json["data"]] == list(enumerate(map(vector, TEXTS)))
    assert provider.last.path.endswith(path)
    keys = ("dimensions", "outputDimensionality", "output_dimension")
    assert {it for key in keys for it in under(key, provider.last.json)} == {3}
    if kind in ("gemini", "cohere"):
        assert reply.headers["x-penstock-estimated"] == "true"
    else:
        assert (reply.json["usage"]["prompt_tokens"], reply.headers.get("x-penstock-estimated")) == (200, None)
    if kind == "ollama":
        schemas.check(provider.last.json, EmbedRequest)
    for content in under("content", provider.last.json) * (kind == "gemini"):
        schemas.check_gemini(content, gemini.Content)

    [packed] = gateway.post(PATH, {"model": f"{format}::{model}", "input": "7", "encoding_format": "base64"}).json[
        "data"
    ]
    assert list(struct.unpack("<3f", base64.b64decode(packed["embedding"]))) == vector("7")


def test_the_sdks_default_encoding_gives_whole_vectors(bench):
    bench.provider.reply = embed
    assert bench.callers.openai.embeddings.create(model="ollama::m", input="7").data[0].embedding == vector("7")


@pytest.mark.parametrize("reply", [b"<html>", {"embeddings": [[1.0]]}, {"embeddings": [["a"], ["b"]]}])
def test_a_reply_without_a_vector_for_each_text_is_a_502(bench, reply):
    bench.provider.reply = whole(reply)
    assert bench.gateway.post(PATH, {"model": "ollama::m", "input": ["1", "2"]}).status == 502


def test_token_ids_and_an_upstream_without_embeddings_are_refused(bench):
    assert bench.gateway.post(PATH, {"model": "gemini::m", "input": [1, 2]}).error == (400, "untranslatable")
    assert bench.gateway.post(PATH, {"model": "anthropic::m", "input": "1"}).error == (400, "unsupported_operation")
    assert bench.provider.requests == []
