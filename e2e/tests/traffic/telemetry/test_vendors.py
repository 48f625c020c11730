"""Exporting straight to a vendor: its headers and URLs, and the conventions that its dashboards read."""

import pytest

import answers
from providers import cut, stream, whole
from standalone import as_yaml, penstock, resource

from ..resources import retries, route, secret, upstream
from .collector import attributes
from .test_export import PARENT, TRACE, stop

HEADERS = "Authorization=Basic%20dGhlLXZlbmRvcg==,x-dataset=llm"


@pytest.mark.parametrize("protocol", ["Grpc", "Http"])
def test_headers_from_a_secret_go_with_spans_and_metrics_and_into_no_log(start, new_collector, protocol):
    collector = new_collector(protocol)
    sinks = {"genai": collector.sink(headersRef={"name": "vendor"})}
    gateway = start(telemetry=sinks, env={"OTLP_HEADERS": HEADERS, "RUST_LOG": "trace"})
    gateway.chat("gpt-4o")
    stop(gateway)

    sent = [(headers["authorization"], headers["x-dataset"]) for _, headers in collector.calls]
    assert sent == [("Basic dGhlLXZlbmRvcg==", "llm")] * 2
    assert "dGhlLXZlbmRvcg" not in gateway.log + gateway.output


def test_headers_from_a_secret_are_not_sent_to_the_endpoint_of_a_variable(start, new_collector):
    written, chosen = new_collector(), new_collector()
    sinks = {"otlp": written.sink(headersRef={"name": "vendor"})}
    gateway = start(telemetry=sinks, env={"OTLP_HEADERS": HEADERS, "OTEL_EXPORTER_OTLP_ENDPOINT": chosen.url})
    gateway.chat("gpt-4o")
    stop(gateway)
    assert ["authorization" in headers for _, headers in chosen.calls] == [False, False]


def test_rotated_headers_are_used_without_a_restart(run, new_collector, provider):
    collector = new_collector()
    spec = {"policy": {"auth": {"required": False}}, "telemetry": {"genai": collector.sink(headersRef={"name": "v"})}}
    others = [
        resource("Gateway", "penstock", releasePolicy="Immediate", **spec),
        resource("Provider", "mock", type="Mock"),
    ]
    gateway = run([*others, secret("v", OTLP_HEADERS="api-key=first")])
    gateway.apply([*others, secret("v", OTLP_HEADERS="api-key=second")])
    gateway.chat("any")
    collector.spans()
    assert collector.calls[0][1]["api-key"] == "second"


@pytest.mark.parametrize(
    ("value", "fields", "said"),
    [
        ("api-key: hush", {}, "entry 1 has no equals sign"),
        ("authorization=hush", {"bearerTokenRef": {"name": "vendor"}}, "as bearerTokenRef does"),
    ],
)
def test_unusable_headers_are_named_without_their_value(run, value, fields, said):
    sink = {"endpoint": "http://127.0.0.1:4318", "headersRef": {"name": "vendor"}} | fields
    gateway = resource("Gateway", "penstock", telemetry={"otlp": sink})
    output = run([gateway, secret("vendor", OTLP_HEADERS=value, OTLP_TOKEN="token")]).output
    assert "spec.telemetry.otlp.headersRef" in output
    assert said in output
    assert "hush" not in output


def test_validate_does_not_need_the_headers_secret():
    sink = {"endpoint": "http://127.0.0.1:4318", "headersRef": {"name": "vendor"}}
    done = penstock("validate", "-f", "-", stdin=as_yaml([resource("Gateway", "penstock", telemetry={"otlp": sink})]))
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("ending", ["/v1/traces", "/v1/traces/", "/v1/metrics"])
def test_an_endpoint_that_ends_in_a_signals_path_serves_both_signals_over_http(start, new_collector, ending):
    collector = new_collector()
    collector.paths = ["/otlp/v1/traces", "/otlp/v1/metrics"]
    gateway = start(telemetry={"genai": {"endpoint": f"{collector.url}/otlp{ending}"}})
    gateway.chat("gpt-4o")
    stop(gateway)
    assert [request.path for request in collector.http.requests] == collector.paths


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("path", "reason"), [("/v1/chat/completions", "stop"), ("/v1/messages", "end_turn"), ("/v1/responses", "stop")]
)
def test_a_span_names_the_vendor_the_server_and_the_reply(start, new_collector, new_provider, path, reason, streamed):
    collector, vendor = new_collector(), new_provider()
    events = stream(*answers.message_events("Hello", "claude-dated"))
    vendor.reply = events if streamed else whole(answers.message("Hello", "claude-dated"))
    resources = [
        upstream("team-a", vendor.url, type="Anthropic"),
        route("claude", {"provider": "team-a", "model": "claude"}),
    ]
    gateway = start(*resources, telemetry={"genai": collector.sink()}, env={"TEAM_A_API_KEY": "a-key"})

    asked = {"input": "Hi", "max_output_tokens": 64}
    if path != "/v1/responses":
        asked = {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 64}
    assert gateway.post(path, {"model": "claude", "stream": streamed, "temperature": 0.5} | asked).status == 200

    (span,) = collector.spans()
    said = attributes(span)
    expected = {
        "gen_ai.provider.name": "anthropic",
        "penstock.provider": "team-a",
        "server.address": "127.0.0.1",
        "server.port": int(vendor.url.rpartition(":")[2]),
        "gen_ai.request.max_tokens": 64,
        "gen_ai.request.temperature": 0.5,
        "gen_ai.response.model": "claude-dated",
        "gen_ai.response.finish_reasons": [reason],
    }
    assert {name: said.get(name) for name in expected} == expected
    assert said["gen_ai.response.id"]
    assert ("gen_ai.request.stream" in said) == ("gen_ai.response.time_to_first_chunk" in said) == streamed


def test_a_stream_that_breaks_off_finishes_with_an_error(start, new_collector, provider):
    collector = new_collector()
    gateway = start(telemetry={"genai": collector.sink()})
    provider.script(stream(answers.chunk("Hel"), cut))
    gateway.chat("gpt-4o", stream=True)
    assert attributes(collector.spans()[0])["gen_ai.response.finish_reasons"] == ["error"]


def test_every_parent_is_exported_although_the_sinks_sample_differently(start, new_collector, provider):
    collector = new_collector()
    gateway = start(telemetry={"otlp": collector.sink(sampleRatio="0.5"), "genai": collector.sink(metrics=False)})
    for _ in range(60):
        gateway.chat("gpt-4o")
    stop(gateway)

    spans = collector.spans()
    exported = {span.span_id.hex() for span in spans}
    parents = [span.parent_span_id.hex() for span in spans if span.name == "chat gpt-4o"]
    assert len(parents) == 60
    assert 0 < parents.count("") < 60
    assert set(parents) - {""} <= exported
    assert {request.headers["traceparent"].split("-")[2] for request in provider.requests} <= exported


def test_without_the_otlp_sink_attempts_are_children_of_the_callers_span(start, new_collector, provider):
    collector = new_collector()
    gateway = start(telemetry={"genai": collector.sink()}, policy={"retry": retries(1)})
    provider.script(whole({"error": {"message": "busy"}}, 503))
    gateway.chat("gpt-4o", {"traceparent": f"00-{TRACE}-{PARENT}-01"})

    failed, answered = collector.spans(2)
    assert [failed.parent_span_id.hex(), answered.parent_span_id.hex()] == [PARENT, PARENT]
    assert failed.span_id != answered.span_id
    assert "gen_ai.response.model" not in attributes(failed)
