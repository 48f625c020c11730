"""An OTLP receiver made of OpenTelemetry's own protocol classes: gRPC on grpcio, or HTTP."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import grpc
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2 as metrics
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2_grpc as metrics_grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as traces
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as traces_grpc

from providers import Provider, Request, whole
from testcluster import wait_for


def attributes(of: Any) -> dict[str, Any]:
    return {it.key: plain(it.value) for it in of.attributes}


def plain(value: Any) -> Any:
    if value.HasField("array_value"):
        return [plain(each) for each in value.array_value.values]
    return getattr(value, value.WhichOneof("value"))


class Collector:
    def __init__(self, protocol: str) -> None:
        self.protocol = protocol
        self.calls: list[tuple[Any, dict[str, str]]] = []
        """Each export's message, and its headers."""
        self.refusals = 0
        """How many calls are still to be told to try again."""
        self.paths = ["/v1/traces", "/v1/metrics"]
        """What it serves over HTTP."""
        if protocol == "Http":
            self.http = Provider()
            self.http.reply, self.url = self._posted, self.http.url
        else:
            self.grpc = grpc.server(ThreadPoolExecutor(2))
            traces_grpc.add_TraceServiceServicer_to_server(self, self.grpc)
            metrics_grpc.add_MetricsServiceServicer_to_server(self, self.grpc)
            self.url = f"http://127.0.0.1:{self.grpc.add_insecure_port('127.0.0.1:0')}"
            self.grpc.start()

    def _takes(self, message: Any, headers: dict[str, str]) -> bool:
        self.refusals -= 1
        self.calls += [(message, headers)] * (self.refusals < 0)
        return self.refusals < 0

    def Export(self, message: Any, context: grpc.ServicerContext) -> Any:
        if not self._takes(message, dict(context.invocation_metadata())):
            context.abort(grpc.StatusCode.UNAVAILABLE, "busy")
        is_traces = isinstance(message, traces.ExportTraceServiceRequest)
        return traces.ExportTraceServiceResponse() if is_traces else metrics.ExportMetricsServiceResponse()

    def _posted(self, request: Request) -> None:
        is_metrics = "metrics" in request.path
        kind = metrics.ExportMetricsServiceRequest if is_metrics else traces.ExportTraceServiceRequest
        if request.path not in self.paths:
            whole(b"", 404)(request)
        else:
            whole(b"", 200 if self._takes(kind.FromString(request.body), request.headers) else 503)(request)

    def sink(self, **fields: Any) -> dict[str, Any]:
        return {"endpoint": self.url, "protocol": self.protocol, "sampleRatio": "1"} | fields

    def resources(self, field: str = "resource_spans") -> list[Any]:
        return [each for message, _ in self.calls for each in getattr(message, field, [])]

    def spans(self, at_least: int = 1) -> list[Any]:
        def received() -> list[Any]:
            return [span for each in self.resources() for scope in each.scope_spans for span in scope.spans]

        wait_for(lambda: len(received()) >= at_least, f"{at_least} spans")
        return received()

    def last_metrics(self) -> dict[str, Any]:
        """By name, from the latest export."""
        (scope,) = self.resources("resource_metrics")[-1].scope_metrics
        return {metric.name: metric for metric in scope.metrics}

    def close(self) -> None:
        if self.protocol == "Http":
            self.http.close()
        else:
            self.grpc.stop(None)
