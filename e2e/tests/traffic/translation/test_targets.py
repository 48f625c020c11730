"""Which target gets a translated call, at which path and with which credential."""

import pytest

from providers import whole

from ..resources import bearer, credential, mock, route
from .callers import PAIRS, PATHS, body, others
from .upstreams import SPECS, Answer, events, overloaded, says, speaking, streamed

HELLO = Answer("Hello")
HEADERS = {"anthropic": "x-api-key", "gemini": "x-goog-api-key"}


def credentials(request):
    names = ("authorization", "x-api-key", "x-goog-api-key", "api-key")
    return {name: value for name, value in request.headers.items() if name in names}


def presented(format, secret):
    return {HEADERS[format]: secret} if format in HEADERS else bearer(secret)


@pytest.mark.parametrize(
    ("format", "whole_path", "stream_path"),
    [
        ("chat", "/v1/chat/completions", ""),
        ("responses", "/v1/responses", ""),
        ("anthropic", "/v1/messages", ""),
        ("gemini", "/v1beta/models/m%3A1:generateContent", "/v1beta/models/m%3A1:streamGenerateContent?alt=sse"),
        ("bedrock", "/model/m%3A1/converse", "/model/m%3A1/converse-stream"),
        ("ollama", "/api/chat", ""),
    ],
)
def test_each_format_has_its_path_and_its_header(bench, format, whole_path, stream_path, streams):
    bench.sent(others(format)[0], format, model="m:1", stream=streams)
    assert bench.provider.last.target == ((streams and stream_path) or whole_path)
    assert credentials(bench.provider.last) == presented(format, credential(format))


@pytest.mark.parametrize("format", SPECS)
def test_a_callers_own_credential_moves_to_the_upstreams_header(serve, provider, callers_of, format):
    callers = callers_of(serve(speaking(format, provider.url, mode="Passthrough")))
    provider.reply = says(format, HELLO, False)
    for caller in others(format):
        assert callers.ask(caller, f"{format}::m", False) == HELLO
        assert credentials(provider.last) == presented(format, "callers-own")


@pytest.mark.parametrize(
    ("format", "publisher", "methods"),
    [
        ("gemini", "google", ("generateContent", "streamGenerateContent?alt=sse")),
        ("anthropic", "anthropic", ("rawPredict", "streamRawPredict")),
    ],
)
def test_vertex_ai_has_its_own_paths(serve, provider, format, publisher, methods, streams):
    gateway = serve(speaking(format, provider.url, gcpProject="shop", region="europe-west4"))
    provider.reply = says(format, HELLO, streams)
    for caller, path in PATHS.items():
        assert gateway.post(path, body(caller, f"{format}::m@1", stream=streams)).served_by == format
        base = f"/v1/projects/shop/locations/europe-west4/publishers/{publisher}"
        assert provider.last.target == f"{base}/models/m@1:{methods[streams]}"
        assert credentials(provider.last) == bearer(credential(format))
        assert "model" not in provider.last.json
        assert format == "gemini" or provider.last.json["anthropic_version"] == "vertex-2023-10-16"


@pytest.mark.parametrize("caller", PATHS)
def test_a_fallback_crosses_every_vendor(serve, first, second, caller, streams):
    failing = [format for format in SPECS if format != "ollama"]
    providers = [speaking(format, first.url) for format in failing]
    gateway = serve(*providers, speaking("ollama", second.url), route("m", *SPECS))
    first.reply = whole({"error": {"message": "busy"}}, 503)
    reply = gateway.post(PATHS[caller], body(caller, "m", stream=streams))
    assert (reply.served_by, reply.attempts, len({it.path for it in first.requests})) == ("ollama", 6, 5)
    assert b"from the second" in reply.body


@pytest.mark.parametrize(("caller", "format"), PAIRS)
def test_an_error_before_any_output_falls_back(serve, provider, caller, format):
    gateway = serve(speaking(format, provider.url), mock("spare"), route("m", format, "spare"))
    opening = events(format, HELLO)[:1] if format not in ("gemini", "ollama") else []
    provider.reply = streamed(format, b"".join([*opening, overloaded(format)]))
    reply = gateway.post(PATHS[caller], body(caller, "m", stream=True))
    assert (reply.served_by, reply.attempts) == ("spare", 2)
    assert b"Too busy" not in reply.body


def test_an_unfit_target_is_skipped_without_an_attempt(serve, first, second):
    gateway = serve(speaking("anthropic", first.url), speaking("chat", second.url), route("m", "anthropic", "chat"))
    reply = gateway.chat("m", n=2)
    assert (reply.served_by, reply.attempts, first.requests, second.last.json["n"]) == ("chat", 1, [], 2)
    assert gateway.chat("m", n=1).served_by == "anthropic"


def test_a_caller_can_refuse_translation(serve, first, second):
    gateway = serve(speaking("anthropic", first.url), speaking("chat", second.url), route("m", "anthropic", "chat"))
    never = {"x-penstock-translate": "false"}
    assert gateway.chat("m", never).served_by == "chat"
    refused = gateway.chat("anthropic::m", never)
    assert refused.error == (400, "unsupported_operation")
    assert "x-penstock-translate" in refused.json["error"]["message"]
    assert first.requests == []
