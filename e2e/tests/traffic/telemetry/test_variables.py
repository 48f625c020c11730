"""The variables that other programs have taught operators to set: OTEL_* and RUST_LOG."""

import json

import pytest

from .collector import attributes
from .test_export import stop

DURATION = "gen_ai.client.operation.duration"


def call_once(start, **options):
    gateway = start(**options)
    assert gateway.chat("gpt-4o").status == 200
    stop(gateway)
    return gateway


def log_lines(gateway) -> list[dict]:
    return [json.loads(line) for line in gateway.log.splitlines()]


@pytest.mark.parametrize("exporter", ["otlp", ""])
@pytest.mark.parametrize(("protocol", "name"), [("Grpc", "grpc"), ("Http", "http/protobuf")])
def test_the_variables_alone_export_spans_and_metrics(start, new_collector, provider, protocol, name, exporter):
    collector = new_collector(protocol)
    variables = {"OTEL_EXPORTER_OTLP_ENDPOINT": collector.url, "OTEL_EXPORTER_OTLP_PROTOCOL": name}
    call_once(start, env=variables | {"OTEL_METRICS_EXPORTER": exporter})

    assert collector.spans()[0].name == "POST /v1/chat/completions"
    (point,) = collector.last_metrics()[DURATION].histogram.data_points
    assert point.count == 1
    assert attributes(point) == {
        "gen_ai.operation.name": "chat",
        "gen_ai.provider.name": "openai",
        "gen_ai.request.model": "gpt-4o",
        "gen_ai.response.model": "gpt-4o",
        "penstock.provider": "openai",
        "server.address": "127.0.0.1",
        "server.port": int(provider.url.rpartition(":")[2]),
    }


def test_each_signal_can_have_its_own_url_and_headers(start, new_collector):
    for_traces, for_metrics = new_collector(), new_collector()
    for_traces.paths, for_metrics.paths = ["/traces/"], ["/metrics"]
    variables = {
        "OTEL_EXPORTER_OTLP_HEADERS": "x-key=shared",
        "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": f"{for_traces.url}/traces/",
        "OTEL_EXPORTER_OTLP_METRICS_ENDPOINT": f"{for_metrics.url}/metrics",
        "OTEL_EXPORTER_OTLP_METRICS_HEADERS": "x-key=own",
    }
    call_once(start, env=variables)
    assert [headers["x-key"] for _, headers in for_traces.calls + for_metrics.calls] == ["shared", "own"]
    assert DURATION in for_metrics.last_metrics()


def test_the_otlp_sink_of_a_gateway_gets_metrics_only_when_asked(start, new_collector):
    collector = new_collector()
    call_once(start, telemetry={"otlp": collector.sink()})
    assert collector.resources("resource_metrics") == []
    call_once(start, telemetry={"otlp": collector.sink()}, env={"OTEL_METRICS_EXPORTER": "otlp"})
    assert DURATION in collector.last_metrics()


def test_an_endpoint_does_not_repeat_the_metrics_of_the_genai_sink(start, new_collector):
    collector = new_collector()
    call_once(start, telemetry={"genai": collector.sink()}, env={"OTEL_EXPORTER_OTLP_ENDPOINT": collector.url})
    assert len(collector.resources("resource_metrics")) == 1


def test_the_latest_metric_names_can_be_chosen(start, new_collector):
    collector = new_collector()
    opt_in = {"OTEL_SEMCONV_STABILITY_OPT_IN": "http,gen_ai_latest_experimental"}
    call_once(start, telemetry={"genai": collector.sink()}, env=opt_in)

    metrics = {name.removeprefix("gen_ai.client.inference."): it for name, it in collector.last_metrics().items()}
    histograms = {"duration", "operation.input_tokens", "operation.output_tokens"}
    assert set(metrics) == histograms | {"usage.input_tokens", "usage.output_tokens"}
    assert [metrics[f"usage.{side}_tokens"].sum.data_points[0].as_int for side in ("input", "output")] == [11, 7]
    assert metrics["operation.input_tokens"].histogram.data_points[0].sum == 11


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("OTEL_METRICS_EXPORTER", "prometheus", "OTEL_METRICS_EXPORTER is ignored"),
        ("OTEL_EXPORTER_OTLP_HEADERS", "x-key: hush", "entry 1 of the OTEL_EXPORTER_OTLP headers"),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json", "http/protobuf is used"),
        ("OTEL_METRIC_EXPORT_INTERVAL", "30s", "OTEL_METRIC_EXPORT_INTERVAL is ignored"),
    ],
)
def test_an_unusable_variable_is_reported_and_the_export_goes_on(start, new_collector, name, value, said):
    collector = new_collector()
    gateway = call_once(start, env={"OTEL_EXPORTER_OTLP_ENDPOINT": collector.url, name: value})
    assert said in gateway.log
    assert "hush" not in gateway.log
    assert collector.spans()


def test_metrics_without_an_endpoint_are_reported(start):
    assert "metrics have nowhere to go" in call_once(start, env={"OTEL_METRICS_EXPORTER": "otlp"}).log


@pytest.mark.parametrize(
    ("directives", "is_logged"),
    [("warn,penstock_server=debug", True), ("debug,penstock_server=info", False), ("penstock_cache=trace", False)],
)
def test_rust_log_sets_a_level_for_each_module(start, directives, is_logged):
    gateway = call_once(start, env={"RUST_LOG": directives})
    assert ("request ended" in [line["message"] for line in log_lines(gateway)]) == is_logged


def test_rust_log_reports_what_it_ignores_and_never_logs_a_library(start):
    gateway = call_once(start, env={"RUST_LOG": "off,hyper_util=trace,penstock=loud"})
    assert [line.get("directive") for line in log_lines(gateway)] == ["hyper_util=trace", "penstock=loud"]
