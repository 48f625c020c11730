"""Measures the operator on a test cluster of its own, as the number of Routes and keys grows."""

import argparse
import json
import os
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from testcluster import Cluster, Namespace, condition, wait_for
from testcluster.api import Api
from testcluster.daemon import Daemon

from . import BenchmarkError, positive
from .machine import cpu_model, penstock_binary
from .proxies import resource
from .report import markdown

GROUP = "/apis/penstock.dev/v1alpha1/namespaces/bench"
PATIENCE = 1800


class Bench:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster, self.api, self.count = cluster, Api.from_kubeconfig(cluster.layout.kubeconfig), 0
        self.namespace: Namespace = cluster.create_namespace("bench")
        self.namespace.apply(
            resource("Gateway", "penstock", releasePolicy="Immediate"), resource("Provider", "mock", type="Mock")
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

    def edit(self, name: str) -> float:
        """Milliseconds from sending an edit until a proxy serves it."""
        route, model = self.api.send("GET", f"{GROUP}/routes/{name}"), f"m{time.time_ns()}"
        route["spec"]["targets"][0]["model"] = model
        with closing(HTTPConnection(self.address, 4000, timeout=30)) as connection:

            def is_served() -> bool:
                connection.request("POST", "/v1/chat/completions", json.dumps({"model": name}), self.headers)
                reply = connection.getresponse()
                return bool(reply.read()) and reply.headers["x-penstock-model"] == model

            began = time.perf_counter()
            self.api.send("PUT", f"{GROUP}/routes/{name}", route)
            wait_for(is_served, "the edit", interval=0.005)
            return (time.perf_counter() - began) * 1000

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
        self.address = str(self.namespace.pods()[0].ip)
        self.headers = {"authorization": f"Bearer {self.namespace.secret('k0')['token']}"}
        before, times = self.writes(), []
        for at in range(edits):
            times.append(self.edit(f"r{at % self.count}"))
            time.sleep(0.1)
        self.settle()
        writes, peak, slowest = (
            (self.writes() - before) / edits,
            self.peak_mib(),
            sorted(times)[(edits - 1) * 99 // 100],
        )
        figures = [f"{median(times):,.0f}", f"{slowest:,.0f}", f"{writes:.1f}", f"{peak:.0f}", str(self.restart())]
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
            bench.create("/api/v1/namespaces/bench/secrets", secrets)
            bench.restart()
            beside = bench.peak_mib()
        finally:
            cluster.down()
    print(
        markdown(["Routes, and keys", "Median, ms", "p99, ms", "Writes an edit", "Peak MiB", "Writes a restart"], rows)
    )
    print(f"\nA restart peaks at {without:.0f} MiB, and at {beside:.0f} beside {options.secrets:,} unrelated Secrets.")
    print(f"CPU: {cpu_model()}.")
