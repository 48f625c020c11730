"""The provider behind every proxy."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from .client import HOST
from .machine import Machine
from .server import free_ports, serve


@dataclass(frozen=True)
class Upstream:
    # In plain HTTP, whatever the proxies use.
    port: int
    scheme: str
    address: str
    authority: str

    @property
    def url(self) -> str:
        return f"{self.scheme}://{self.address}"


@contextmanager
def upstream(machine: Machine, directory: Path, tls: bool = False) -> Iterator[Upstream]:
    (port, tls_port), authority = free_ports(2), directory / "authority.pem"
    command = [str(machine.upstream), "-listen", f"{HOST}:{port}"]
    command += ["-listen-tls", f"{HOST}:{tls_port}", "-authority", str(authority)]
    with serve("upstream", command, machine.load_core, directory) as server:
        server.wait_until_ready(port, "/readyz")
        yield Upstream(port, "https" if tls else "http", f"{HOST}:{tls_port if tls else port}", authority.read_text())
