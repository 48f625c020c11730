"""Measures the operator on a test cluster of its own, as the number of Routes and keys grows."""

import argparse
import json
import os
import re
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from http.client import HTTPConnection, HTTPResponse
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from threading import Thread
from typing import Any

from testcluster import Cluster, Namespace, condition, wait_for
from testcluster.api import Api
from testcluster.daemon import Daemon

from . import BenchmarkError, positive
from .client import HOST
from .machine import cpu_model, penstock_binary
from .proxies import resource, secret
from .report import markdown

GROUP = "/apis/penstock.dev/v1alpha1/namespaces/bench"
SECRETS = "/api/v1/namespaces/bench/secrets"
PATIENCE, OTHER_CHANGES = 1800, 10
COLUMNS = ["Routes, and keys", "Edit, median", "Edit, p99", "Rotated Secret, worst", "Deleted key, worst"]
COLUMNS += ["API writes an edit", "Operator's peak MiB", "Writes a restart"]


class Echo(BaseHTTPRequestHandler):
    """A provider that shows which credential it was sent. It writes it backwards, so that nothing redacts it."""

    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["content-length"]))
        self.send_response_only(200)
        self.send_header("content-type", "application/json")
        self.send_header("x-request-id", self.headers["authorization"][::-1])
        self.end_headers()
        self.wfile.write(b"{}")


class Bench:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster, self.api, self.count = cluster, Api.from_kubeconfig(cluster.layout.kubeconfig), 0
        self.namespace: Namespace = cluster.create_namespace("bench")
        echo = ThreadingHTTPServer((HOST, 0), Echo)
        Thread(target=echo.serve_forever, daemon=True).start()
        address, credential = f"http://{HOST}:{echo.server_port}", {"name": "echo", "key": "KEY"}
        self.namespace.apply(
            resource("Gateway", "penstock", deployment={"replicas": 1}),
            resource("Release", "open", sequence=1, state="Active"),
            resource("Provider", "mock", type="Mock"),
            resource("Provider", "echo", type="OpenAI", baseUrl=address, mode="Managed", credentialRef=credential),
            secret("echo", KEY="first"),
        )

    def create(self, path: str, objects: list[dict[str, Any]]) -> None:
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda it: self.api.send("POST", path, it), objects))

    def grow_to(self, count: int) -> None:
        """Each key gets an issued Secret."""
        numbers, self.count = range(self.count, count), count
        target = [{"provider": "mock", "model": "first"}]
        self.create(
            f"{GROUP}/routes", [resource("Route", f"r{at}", models=[f"r{at}"], targets=target) for at in numbers]
        )
        self.create(f"{GROUP}/gatewaykeys", [resource("GatewayKey", f"k{at}") for at in numbers])
        self.settle(f"routes/r{count - 1}", f"gatewaykeys/k{count - 1}")
        listed = self.namespace.kubectl("get", "routes,gatewaykeys", "--no-headers").splitlines()
        if (ready := sum(" True " in line for line in listed)) != 2 * count:
            raise BenchmarkError(f"{ready} of {2 * count} resources are Ready")

    def settle(self, *paths: str) -> None:
        """Waits until these are Ready, and the cluster's ServiceAccounts have been silent for a while."""

        def is_quiet() -> bool:
            before = self.cluster.layout.audit_log.stat().st_size
            time.sleep(3)
            return self.cluster.layout.audit_log.stat().st_size == before

        for path in paths:
            is_ready = lambda path=path: condition(self.api.send("GET", f"{GROUP}/{path}")).get("status") == "True"  # noqa: E731
            wait_for(is_ready, path, PATIENCE, interval=1)
        wait_for(is_quiet, "the operator to finish", PATIENCE)

    def delay(self, change: Callable[[], object], model: str, has_effect: Callable[[HTTPResponse], bool]) -> float:
        """Milliseconds from sending a change until it shows in a proxy's reply. Until then no request may fail."""
        with closing(HTTPConnection(self.address, 4000, timeout=30)) as connection:

            def shows() -> bool:
                connection.request("POST", "/v1/chat/completions", json.dumps({"model": model}), self.headers)
                reply = connection.getresponse()
                text, has_changed = reply.read(), has_effect(reply)
                if not has_changed and reply.status != 200:
                    raise BenchmarkError(f"a request failed: {text!r}")
                return has_changed

            began = time.perf_counter()
            change()
            wait_for(shows, "the change", interval=0.005)
            taken = time.perf_counter() - began
        time.sleep(0.1)
        return taken * 1000

    def use_key(self, name: str) -> None:
        self.headers = {"authorization": f"Bearer {self.namespace.secret(name)['token']}"}

    def edit(self, name: str) -> float:
        route, model = self.api.send("GET", f"{GROUP}/routes/{name}"), f"m{time.time_ns()}"
        route["spec"]["targets"][0]["model"] = model
        change = partial(self.api.send, "PUT", f"{GROUP}/routes/{name}", route)
        return self.delay(change, name, lambda reply: reply.headers["x-penstock-model"] == model)

    def rotate(self) -> float:
        value = f"key-{time.time_ns()}"
        change = partial(self.api.send, "PATCH", f"{SECRETS}/echo", {"stringData": {"KEY": value}})
        return self.delay(change, "echo::m", lambda reply: reply.headers["x-request-id"] == f"Bearer {value}"[::-1])

    def revoke(self, name: str) -> float:
        self.use_key(name)
        change = partial(self.api.send, "DELETE", f"{GROUP}/gatewaykeys/{name}")
        return self.delay(change, "r0", lambda reply: reply.status == 401)

    def peak_mib(self) -> float:
        pid = Daemon(self.cluster.layout.pod_pids / self.cluster.operator().manifest["metadata"]["uid"]).pid()
        return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024

    def writes(self) -> int:
        return len(self.cluster.operator_writes("bench"))

    def restart(self) -> int:
        before = self.writes()
        self.cluster.stop_operator()
        self.cluster.start_operator()
        wait_for(lambda: "reconciling" in self.cluster.operator().logs(), "the operator to have listed all", PATIENCE)
        self.settle()
        return self.writes() - before

    def measure(self, edits: int) -> list[str]:
        (proxy,) = self.namespace.pods()
        self.address, before = str(proxy.ip), self.writes()
        self.use_key("k0")
        times = sorted(self.edit(f"r{at % self.count}") for at in range(edits))
        self.settle()
        writes = (self.writes() - before) / edits
        rotations = [self.rotate() for _ in range(OTHER_CHANGES)]
        doomed = [f"doomed-{self.count}-{at}" for at in range(OTHER_CHANGES)]
        self.create(f"{GROUP}/gatewaykeys", [resource("GatewayKey", name) for name in doomed])
        self.settle(*(f"gatewaykeys/{name}" for name in doomed))
        revocations = [self.revoke(name) for name in doomed]
        self.settle()
        if [pod.ip for pod in self.namespace.pods()] != [proxy.ip]:
            raise BenchmarkError("the proxy was replaced")
        delays = median(times), times[(edits - 1) * 99 // 100], max(rotations), max(revocations)
        figures = [*(f"{it:,.0f}" for it in delays), f"{writes:.1f}", f"{self.peak_mib():.0f}", str(self.restart())]
        return [f"{self.count:,}", *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=positive, nargs="+", default=[100, 1000, 5000], help="of each kind")
    parser.add_argument("--edits", type=positive, default=100, help="to time at each count (default: 100)")
    parser.add_argument("--secrets", type=positive, default=10_000, help="unrelated ones to add last (default: 10,000)")
    options, rows = parser.parse_args(), []
    os.environ["PENSTOCK_BIN"] = str(penstock_binary())
    with TemporaryDirectory(prefix="penstock-bench-") as folder:
        cluster = Cluster(Path(folder))
        try:
            cluster.up()
            bench = Bench(cluster)
            for count in sorted(options.counts):
                bench.grow_to(count)
                rows.append(bench.measure(options.edits))
                print(*rows[-1], file=sys.stderr)
            without, data = bench.peak_mib(), {"stringData": {"value": "x" * 1024}}
            secrets = [{"metadata": {"name": f"unrelated-{at}"}} | data for at in range(options.secrets)]
            bench.create(SECRETS, secrets)
            bench.restart()
            beside = bench.peak_mib()
        finally:
            cluster.down()
    print(markdown(COLUMNS, rows))
    print(f"\nA restart peaks at {without:.0f} MiB, and at {beside:.0f} beside {options.secrets:,} unrelated Secrets.")
    print(f"CPU: {cpu_model()}.")
