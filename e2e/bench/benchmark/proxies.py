"""Starts each proxy under test. To compare another, write a function like those in `peers.py`."""

import hashlib
import json
import re
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from resource import RLIMIT_NOFILE, getrlimit
from typing import Any

from . import BenchmarkError
from .client import HOST, fetch
from .machine import BENCH, Machine
from .server import Server, free_ports, serve
from .upstream import Upstream
from .workloads import CHAT_PATH, MODEL, Workload


@dataclass(frozen=True)
class Proxy:
    server: Server
    port: int
    token: str
    # Raises if the proxy's own records show trouble that wrk cannot see. It returns once the proxy has no work left.
    audit: Callable[[], None] | None = None
    # Gives it another configuration for each number.
    change: Callable[[int], None] | None = None
    translates: bool = False
    is_peer: bool = False
    # It gets one connection, since with more most of its work would be on requests that outlast the run.
    is_slow: bool = False
    model: str = MODEL
    path: str = CHAT_PATH

    @property
    def name(self) -> str:
        return self.server.name

    @property
    def headers(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}

    def form_of(self, workload: Workload) -> Workload:
        """One that does not translate is given the same stream to pass on."""
        if workload.translated and self.translates:
            return workload
        return replace(workload.plain, model=self.model, path=self.path)


@contextmanager
def nginx(machine: Machine, upstream: Upstream, directory: Path, connections: int = 512) -> Iterator[Proxy]:
    (port,), config = free_ports(1), directory / "nginx.conf"
    values = {"listen": f"{HOST}:{port}", "upstream": upstream.address, "scheme": upstream.scheme}
    values["files"] = str(min(connections, getrlimit(RLIMIT_NOFILE)[1]))
    # A bare `$name` is left for nginx.
    config.write_text(re.sub(r"\$\{(\w+)\}", lambda slot: values[slot[1]], (BENCH / "config/nginx.conf").read_text()))
    command = [str(machine.nginx), "-p", str(directory), "-c", str(config)]
    with serve("nginx", command, machine.proxy_core, directory) as server:
        server.wait_until_ready(port, "/readyz")
        # nginx ignores the token, but should carry as many header bytes as the others.
        yield Proxy(server, port, new_token())


def resource(kind: str, name: str, **spec: Any) -> dict[str, Any]:
    return {"apiVersion": "penstock.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def secret(name: str, **values: str) -> dict[str, Any]:
    return {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": values}


def write(file: Path, manifests: list[dict[str, Any]]) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    (draft := file.with_name(".next")).write_text("".join(f"---\n{json.dumps(each)}\n" for each in manifests))
    draft.replace(file)


def _manifests(
    upstream: Upstream, logs: bool, token: str, count: int, limited: bool, edition: int
) -> list[dict[str, Any]]:
    """The measured path is the one in production use. Of the other Routes, one in ten has a wildcard."""
    trust = {"caRef": {"name": "upstream", "key": "CA"}} if upstream.scheme == "https" else {}
    credential = {"name": "upstream", "key": "API_KEY"}
    limits = {"limits": {"requestsPerMinute": 10**8}} if limited else {}
    others = {f"other-{edition}-{at}": "*" * (at % 10 == 0) for at in range(1, count)}
    models = {"chat": MODEL} | {name: f"{name}.{wildcard}" for name, wildcard in others.items()}
    hashes = {
        name: hashlib.sha256(it.encode()).hexdigest()
        for name, it in [("bench", token), *zip(others, others, strict=True)]
    }
    return [
        resource("Gateway", "penstock", releasePolicy="Immediate", policy={"logging": {"enabled": logs}}),
        secret("upstream", API_KEY=f"the-upstream-accepts-any-key-{edition}", CA=upstream.authority),
        resource(
            "Provider", "upstream", type="OpenAI", baseUrl=f"{upstream.url}/v1", credentialRef=credential, **trust
        ),
        *(resource("Route", name, models=[it], targets=[{"provider": "upstream"}]) for name, it in models.items()),
        *(resource("GatewayKey", name, tokenSha256=it, **limits) for name, it in hashes.items()),
    ]


@contextmanager
def penstock(
    machine: Machine,
    upstream: Upstream,
    directory: Path,
    logs: bool,
    count: int = 10,
    limited: bool = True,
    other: Path | None = None,
) -> Iterator[Proxy]:
    """With `count` Routes, and as many keys. `other` is a binary to run in place of the machine's."""
    name = f"{'Other build' if other else 'Penstock'}, log {'on' if logs else 'off'}"
    if count != 10:
        name += f", {count:,}"
    (port, console_port, metrics_port), token = free_ports(3), new_token()
    # A folder of its own, so that it is not woken by the logs.
    manifests = directory / name / "manifests" / "all.yaml"

    def change(edition: int) -> None:
        write(manifests, _manifests(upstream, logs, token, count, limited, edition))

    change(0)
    command = [
        *(str(other or machine.penstock), "run", "-f", str(manifests)),
        *("--listen", f"{HOST}:{port}"),
        *("--console-listen", f"{HOST}:{console_port}"),
        *("--metrics-listen", f"{HOST}:{metrics_port}"),
        *("--data-dir", str(directory / name / "data")),
        *("--workers", "1"),
    ]
    with serve(name, command, machine.proxy_core, directory) as server:
        server.wait_until_ready(metrics_port, "/readyz")
        server.wait_until_idle()
        yield Proxy(server, port, token, lambda: _audit(metrics_port, logs), change, translates=True)


Starter = Callable[[Machine, Upstream, Path], AbstractContextManager[Proxy]]


def new_token() -> str:
    return f"sk-pst-{secrets.token_hex(32)}"


def _audit(metrics_port: int, logs: bool) -> None:
    def total(name: str) -> float:
        return sum(map(float, re.findall(rf"^{name}(?:\{{.*\}})? (\S+)", metrics, re.MULTILINE)))

    deadline = time.monotonic() + 30
    while True:
        metrics = fetch(metrics_port, "/metrics")
        records, requests = total("penstock_log_records_total"), total("penstock_requests_total")
        # A request that wrk gives up before it is read has a record, but is in no other metric.
        if records >= requests if logs else records == 0:
            return _audit_metrics(metrics)
        if time.monotonic() > deadline:
            raise BenchmarkError(f"the log has {records:,.0f} records of {requests:,.0f} requests")
        time.sleep(0.1)


def _audit_metrics(metrics: str) -> None:
    if not _labels_above_zero(metrics, "penstock_tokens_total"):
        raise BenchmarkError("penstock_tokens_total is not above zero, so tokens were not counted")

    samples = _labels_above_zero(metrics, "penstock_requests_total")
    outcomes = {outcome for labels in samples for outcome in re.findall(r'\boutcome="([^"]*)"', labels)}
    # A stream that breaks after its 200 looks fine to wrk. Requests in flight when wrk stops are cancelled.
    if failures := outcomes - {"ok", "cancelled"}:
        raise BenchmarkError(f"penstock_requests_total has failed requests: {', '.join(sorted(failures))}")
    if "ok" not in outcomes:
        raise BenchmarkError('penstock_requests_total has no outcome="ok", so failures would not show either')


def _labels_above_zero(metrics: str, name: str) -> list[str]:
    samples = re.findall(rf"^{name}(\{{.*\}})? (\S+)", metrics, re.MULTILINE)
    return [labels for labels, value in samples if float(value) > 0]
