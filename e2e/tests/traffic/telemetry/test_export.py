import json
import signal

import pytest

from providers import whole
from testcluster import wait_for

from ..resources import bearer, key, retries, token
from .collector import attributes

TRACE, PARENT = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"
SERVER, CLIENT, ERROR = 2, 3, 2


def stop(gateway):
    gateway.close()
    gateway.process.send_signal(signal.SIGTERM)
    assert gateway.process.wait(20) == 0


@pytest.mark.parametrize("protocol", ["Grpc", "Http"])
def test_each_sink_gets_its_spans_in_the_callers_trace(start, new_collector, provider, protocol):
    application, genai = new_collector(protocol), new_collector(protocol)
    sinks = {"otlp": application.sink(), "genai": genai.sink(bearerTokenRef={"name": "otel"}, environment="test")}
    policy = {"retry": retries(1), "logging": {"enabled": False}}
    gateway = start(telemetry=sinks, env={"OTLP_TOKEN": "the-collectors-token"}, policy=policy)
    provider.script(whole({"error": {"message": "busy"}}, 503))
    application.refusals = 1
    reply = gateway.chat("gpt-4o", {"traceparent": f"00-{TRACE}-{PARENT}-01", "x-penstock-session-id": "s1"})

    request, *stages = application.spans()
    assert (request.name, request.kind) == ("POST /v1/chat/completions", SERVER)
    assert (request.trace_id.hex(), request.parent_span_id.hex()) == (TRACE, PARENT)
    assert attributes(request)["penstock.request_id"] == reply.headers["x-penstock-request-id"]
    assert [stage.name for stage in stages] == ["authenticate", "read", "route", "dispatch"]
    assert provider.last.headers["traceparent"] == f"00-{TRACE}-{request.span_id.hex()}-01"

    failed, answered = genai.spans(2)
    assert {(it.name, it.kind, it.parent_span_id) for it in (failed, answered)} == {
        ("chat gpt-4o", CLIENT, request.span_id)
    }
    assert (failed.status.code, attributes(failed)["error.type"]) == (ERROR, "upstream_error")
    assert {name: value for name, value in attributes(answered).items() if name.startswith("gen_ai.")} == {
        "gen_ai.operation.name": "chat",
        "gen_ai.provider.name": "openai",
        "gen_ai.request.model": "gpt-4o",
        "gen_ai.response.id": "c1",
        "gen_ai.response.model": "gpt-4o",
        "gen_ai.response.finish_reasons": ["stop"],
        "gen_ai.conversation.id": "s1",
        "gen_ai.usage.input_tokens": 11,
        "gen_ai.usage.output_tokens": 7,
    }
    assert attributes(genai.resources()[0].resource)["deployment.environment.name"] == "test"
    assert genai.calls[0][1]["authorization"] == "Bearer the-collectors-token"
    assert "authorization" not in application.calls[0][1]


@pytest.mark.parametrize("protocol", ["Grpc", "Http"])
def test_metrics_count_every_request_and_are_sent_at_shutdown(start, new_collector, protocol):
    collector = new_collector(protocol)
    gateway = start(telemetry={"genai": collector.sink(sampleRatio="0")})
    assert [gateway.chat("gpt-4o").status for _ in range(3)] == [200] * 3
    stop(gateway)
    (scope,) = collector.resources("resource_metrics")[-1].scope_metrics
    points = [(metric.name, point) for metric in scope.metrics for point in metric.histogram.data_points]
    assert [(name, it.count, attributes(it).get("gen_ai.token.type")) for name, it in points] == [
        ("gen_ai.client.operation.duration", 3, None),
        ("gen_ai.client.token.usage", 3, "input"),
        ("gen_ai.client.token.usage", 3, "output"),
    ]
    assert [it.sum for _, it in points[1:]] == [33, 21]
    assert collector.resources() == []


def test_the_ratio_decides_unless_the_caller_has(start, new_collector):
    collector = new_collector()
    gateway = start(telemetry={"genai": collector.sink(sampleRatio="0.25")})
    for _ in range(400):
        gateway.chat("gpt-4o")
    for flags in ("00", "00", "01"):
        gateway.chat("gpt-4o", {"traceparent": f"00-{TRACE}-{PARENT}-{flags}"})
    stop(gateway)
    traces = [span.trace_id.hex() for span in collector.spans()]
    assert traces.count(TRACE) == 1
    assert 50 < len(traces) < 150


def test_content_is_redacted_and_stays_out_of_a_log_that_keeps_none(start, new_collector):
    collector = new_collector()
    gateway = start(telemetry={"genai": collector.sink(captureContent=True)})
    gateway.chat("gpt-4o", messages=[{"role": "user", "content": "I am ada@example.com"}])
    said = attributes(collector.spans()[0])
    assert json.loads(said["gen_ai.input.messages"])[0]["parts"][0]["content"].startswith("I am [EMAIL_REDACTED:")
    assert json.loads(said["gen_ai.output.messages"]) == [
        {"role": "assistant", "parts": [{"type": "text", "content": "Hello"}]}
    ]
    stop(gateway)
    assert not any(b"I am" in file.read_bytes() for file in gateway.data.glob("log.sqlite*"))


def test_the_standard_variables_override_the_sink(start, new_collector):
    written, chosen = new_collector(), new_collector("Grpc")
    variables = {
        "OTLP_TOKEN": "for-the-written-endpoint",
        "OTEL_EXPORTER_OTLP_ENDPOINT": chosen.url,
        "OTEL_EXPORTER_OTLP_PROTOCOL": "grpc",
        "OTEL_EXPORTER_OTLP_HEADERS": "x-team=a%20b",
        "OTEL_METRICS_EXPORTER": "none",
        "OTEL_SERVICE_NAME": "renamed",
        "OTEL_RESOURCE_ATTRIBUTES": "region=eu",
        "OTEL_TRACES_SAMPLER_ARG": "1",
    }
    sinks = {"otlp": written.sink(sampleRatio="0", bearerTokenRef={"name": "otel"})}
    for more in ({}, {"OTEL_SDK_DISABLED": "true"}, {"OTEL_TRACES_EXPORTER": "none"}):
        gateway = start(telemetry=sinks, env=variables | more)
        gateway.chat("gpt-4o")
        stop(gateway)
    ((_, headers),), (exported,) = chosen.calls, chosen.resources()
    assert (headers["x-team"], "authorization" in headers, written.calls) == ("a b", False, [])
    assert attributes(exported.resource).items() >= {"service.name": "renamed", "region": "eu"}.items()


def test_each_credential_is_exchanged_once_and_goes_nowhere_else(start, new_collector, new_provider, provider):
    collector, platform = new_collector("Grpc"), new_provider()
    platform.reply = lambda request: whole(
        {"access_token": f"jwt-of-{request.headers['authorization'].split()[1]}", "expires_in": 3600}
    )(request)
    exchange = {"url": f"{platform.url}/exchange", "tokenRef": {"name": "platform"}, "projectId": "p-1"}
    secrets = {"PLATFORM_TOKEN": "shared-credential", "TOKEN_k": token("k")}
    sinks = {"genai": collector.sink(tokenExchange=exchange, metrics=False)}
    gateway = start(key("k"), telemetry=sinks, env=secrets, policy={"logging": {"captureBodies": True}})
    for sent in (2, 4):
        gateway.chat("gpt-4o", bearer(token("k")))
        gateway.chat("gpt-4o", bearer(token("k")) | {"x-penstock-authorization": "Bearer own-credential"})
        collector.spans(sent)
    stop(gateway)
    assert [request.json for request in platform.requests] == [{"project_id": "p-1"}] * 2
    assert {headers["authorization"] for _, headers in collector.calls} == {
        "Bearer jwt-of-shared-credential",
        "Bearer jwt-of-own-credential",
    }
    written = [file.read_bytes() for file in gateway.data.glob("log.sqlite*")]
    assert not any(b"own-credential" in it for it in [provider.last.raw, gateway.log.encode(), *written])


def test_a_dead_collector_costs_no_request_and_is_counted(start, dead_url):
    gateway = start(telemetry={"genai": {"endpoint": dead_url}})
    assert gateway.chat("gpt-4o").status == 200
    wait_for(lambda: gateway.metric("penstock_otlp_spans_total", sink="genai", result="failed") == 1, "the loss")
