"""OpenTelemetry's own SDK and exporter send the spans."""

import contextlib
import time

import pytest
from opentelemetry.exporter.otlp.proto.http import Compression
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.propagate import inject
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

from standalone import Client

CALL = {
    "gen_ai.operation.name": "chat",
    "gen_ai.provider.name": "elsewhere",
    "gen_ai.request.model": "gpt-4o",
    "gen_ai.usage.input_tokens": 1000,
    "gen_ai.usage.output_tokens": 100,
    "gen_ai.user.id": "span-user",
    "gen_ai.session.id": "span-session",
}


@pytest.fixture
def gateway(start):
    return start()


@pytest.fixture
def console(gateway):
    with contextlib.closing(Client(gateway.console_url)) as client:
        yield client


@contextlib.contextmanager
def tracing(gateway):
    provider = TracerProvider()
    exporter = OTLPSpanExporter(f"{gateway.console_url}/v1/traces", compression=Compression.Gzip)
    provider.add_span_processor(BatchSpanProcessor(exporter))
    yield provider.get_tracer("app")
    provider.shutdown()


def records(console, *fields):
    return [tuple(item[field] for field in fields) for item in console.get("/api/traces").json["items"]]


def test_a_model_calls_span_is_a_record_and_an_agents_is_not(gateway, console):
    with tracing(gateway) as tracer:
        for attributes in (CALL, CALL | {"gen_ai.operation.name": "invoke_agent"}, {"db.system": "redis"}):
            tracer.start_span("a span", attributes=attributes).end()
    assert records(console, "source", "user_id", "session_id", "total_tokens", "cost_usd") == [
        ("otlp", "span-user", "span-session", 1100, 0.0035)
    ]


@pytest.mark.parametrize("with_http_span", [False, True])
def test_a_proxied_call_is_merged_tags_over_headers_over_attributes(gateway, console, with_http_span):
    with tracing(gateway) as tracer, tracer.start_as_current_span("chat gpt-4o", attributes=CALL):
        with tracer.start_as_current_span("POST") if with_http_span else contextlib.nullcontext():
            inject(headers := {"x-penstock-user-id": "header-user"})
        request_id = gateway.chat("gpt-4o", headers).headers["x-penstock-request-id"]
    fields = "id", "user_id", "session_id", "total_tokens"
    assert records(console, *fields) == [(request_id, "header-user", "span-session", 18)]
    console.post("/api/v1/ingest", {"request_id": request_id, "tags": {"user_id": "tag-user"}})
    assert records(console, *fields) == [(request_id, "tag-user", "span-session", 18)]


def test_json_is_taken_once_and_a_bad_span_spoils_no_other(console):
    def span(number, user, model="m"):
        start = time.time_ns() - 60 * 10**9
        attributes = [
            {"key": "gen_ai.request.model", "value": {"stringValue": model}},
            {"key": "gen_ai.usage.input_tokens", "value": {"intValue": "5"}},
            {"key": "gen_ai.user.id", "value": {"stringValue": user}},
        ]
        times = {"startTimeUnixNano": str(start), "endTimeUnixNano": str(start + 10**9)}
        return {"traceId": "ab" * 16, "spanId": f"{number:016x}", "name": "chat", "attributes": attributes} | times

    spans = [span(1, "u"), span(2, "u" * 257), span(3, "u", "語" * 256)]
    batch = {"resourceSpans": [{"scopeSpans": [{"spans": spans}]}]}
    for _ in range(2):
        assert console.post("/v1/traces", batch).json["partialSuccess"] == {
            "rejectedSpans": 2,
            "errorMessage": "gen_ai.user.id: is longer than 256 characters",
        }
    assert records(console, "user_id", "input_tokens", "latency_ms") == [("u", 5, 1000)]
    assert console.post("/v1/traces", b"\xff\xff", {"content-type": "application/x-protobuf"}).status == 400
