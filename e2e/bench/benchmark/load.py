"""Puts one proxy under load: as much as it takes with wrk, or a given amount with `upstream/caller`."""

import json
import resource
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from . import BenchmarkError
from .client import HOST
from .machine import BENCH, Machine
from .proxies import Proxy
from .server import pinned
from .workloads import STREAM, Workload

CONNECTIONS, STREAMS = 32, 10_000


@dataclass(frozen=True)
class Load:
    machine: Machine
    directory: Path
    seconds: int

    def send(self, proxy: Proxy, workload: Workload) -> int:
        """Returns the number of requests served, provided that none failed."""
        body = self.directory / f"{workload.name}.json"
        body.write_bytes(workload.body())
        connections = 1 if proxy.is_slow else CONNECTIONS
        command = [
            *(str(self.machine.wrk), "--threads=1", f"--connections={connections}", f"--duration={self.seconds}s"),
            # wrk's default of 2 s would count a slow proxy's queue as failures.
            "--timeout=30s",
            *(f"--header={name}: {value}" for name, value in proxy.headers.items()),
            f"--script={BENCH / 'config' / 'wrk.lua'}",
            *(f"http://{HOST}:{proxy.port}{workload.path}", "--", str(body)),
        ]
        wrk = subprocess.run(pinned(self.machine.load_core, command), capture_output=True, text=True, check=False)
        # wrk carries on without its script if that fails to load, and says so only on stderr.
        if wrk.returncode != 0 or wrk.stderr:
            raise BenchmarkError(f"wrk failed with status {wrk.returncode}: {wrk.stderr.strip()}")

        summary = json.loads(wrk.stdout.splitlines()[-1])
        if failures := [f"{count} {kind} errors" for kind, count in summary["errors"].items() if count]:
            raise BenchmarkError(f"wrk saw {', '.join(failures)}")
        if summary["requests"] == 0:
            raise BenchmarkError(f"no request was answered in {self.seconds} s")
        return int(summary["requests"])

    def pace(self, port: int, headers: dict[str, str], workload: Workload, rate: float) -> dict[str, float]:
        """Returns `p50` and `p99` in microseconds."""
        flags = [f"-rate={rate}", f"-duration={self.seconds}s", f"-connections={CONNECTIONS}"]
        done = subprocess.run([*self._caller(port, headers, workload), *flags], capture_output=True, check=False)
        if done.returncode != 0:
            raise BenchmarkError(f"a request failed: {done.stderr.decode().strip()}")
        result: dict[str, float] = json.loads(done.stdout)
        if result["rate"] < 0.9 * rate:
            raise BenchmarkError(f"only {result['rate']:,.0f} of {rate:,.0f} requests a second were sent")
        return result

    @contextmanager
    def hold(self, proxy: Proxy) -> Iterator[int]:
        """Streams are open inside the block: as many as a proxy has descriptors for, with two for each."""
        count = min(STREAMS, (resource.getrlimit(resource.RLIMIT_NOFILE)[1] - 100) // 2)
        command = [*self._caller(proxy.port, proxy.headers | {"User-Agent": "hold"}, STREAM), f"-connections={count}"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as caller:
            if not caller.stdout or not caller.stdout.readline():
                raise BenchmarkError(f"it did not take {count:,} streams")
            yield count
            if caller.poll() is not None:
                raise BenchmarkError("a stream ended")
        proxy.server.wait_until_idle()

    def _caller(self, port: int, headers: dict[str, str], workload: Workload) -> list[str]:
        body, file = workload.body(), self.directory / f"{workload.name}.http"
        fields = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        head = f"POST {workload.path} HTTP/1.1\r\nHost: {HOST}\r\nContent-Length: {len(body)}\r\n{fields}\r\n"
        file.write_bytes(head.encode() + body)
        caller = self.machine.upstream.with_name("caller")
        return pinned(self.machine.load_core, [str(caller), f"-address={HOST}:{port}", f"-request={file}"])
