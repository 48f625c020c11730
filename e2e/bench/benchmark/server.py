"""Runs a server pinned to one core, and accounts for the CPU time and memory of all its processes."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from . import BenchmarkError
from .client import HOST, fetch

T = TypeVar("T")
START_SECONDS = 120
STOP_SECONDS = 5

# Field numbers as in proc(5).
STAT_PID = 1
STAT_GROUP = 5
STAT_USER_TICKS = 14
STAT_SYSTEM_TICKS = 15
STAT_RESIDENT_PAGES = 24


@dataclass(frozen=True)
class Server:
    name: str
    process: subprocess.Popen[bytes]
    log: Path

    def cpu_seconds(self) -> float:
        return self._total(STAT_USER_TICKS, STAT_SYSTEM_TICKS) / os.sysconf("SC_CLK_TCK")

    def resident_mib(self) -> float:
        return self._total(STAT_RESIDENT_PAGES) * os.sysconf("SC_PAGE_SIZE") / 2**20

    def heap_mib(self) -> float:
        """The resident memory that no file backs. Unlike mapped code, the kernel can neither share nor drop it."""
        statuses = (Path(f"/proc/{stat[STAT_PID].decode()}/status").read_text() for stat in self._group())
        lines = (line for status in statuses for line in status.splitlines())
        return sum(int(line.split()[1]) for line in lines if line.startswith("RssAnon:")) / 2**10

    def descriptors(self) -> int:
        return len(list(Path(f"/proc/{self.process.pid}/fd").iterdir()))

    def wait_for(self, what: str, check: Callable[[], T | None]) -> T:
        deadline = time.monotonic() + START_SECONDS
        while time.monotonic() < deadline:
            self._require_running()
            with suppress(BenchmarkError):
                if found := check():
                    return found
            time.sleep(0.05)
        raise BenchmarkError(f"waited {START_SECONDS} s for {what} from {self.name}{self.log_tail()}")

    def wait_until_ready(self, port: int, path: str) -> None:
        self.wait_for(f"200 at {path}", lambda: fetch(port, path) is not None)

    def wait_until_idle(self) -> None:
        def is_idle() -> bool:
            before = self.cpu_seconds()
            time.sleep(0.2)
            return self.cpu_seconds() == before

        self.wait_for("a rest", is_idle)

    def log_tail(self) -> str:
        lines = self.log.read_text(errors="replace").splitlines()[-10:]
        return "".join(f"\n  {self.name}: {line}" for line in lines)

    def _require_running(self) -> None:
        if (status := self.process.poll()) is not None:
            raise BenchmarkError(f"{self.name} exited with status {status}{self.log_tail()}")

    def _total(self, *fields: int) -> int:
        return sum(int(stat[field]) for stat in self._group() for field in fields)

    def _group(self) -> list[dict[int, bytes]]:
        """The fields of each process in its group, because nginx does its work in a child."""
        self._require_running()
        members = []
        for path in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):  # Unrelated processes come and go during the scan.
                # Field 2 is the command's name, which may hold spaces and brackets.
                stat = dict(enumerate((path / "stat").read_bytes().rpartition(b")")[2].split(), start=3))
                if int(stat[STAT_GROUP]) == self.process.pid:
                    members.append(stat | {STAT_PID: path.name.encode()})
        return members


@contextmanager
def serve(name: str, command: list[str], core: int | str, directory: Path) -> Iterator[Server]:
    log = directory / f"{name}.log"
    # An inherited HTTP_PROXY would take the load off the loopback interface.
    environment = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    with log.open("wb") as output:
        process = subprocess.Popen(
            pinned(core, command),
            cwd=directory,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        yield Server(name, process, log)
    finally:
        _stop(process)


def pinned(core: int | str, command: list[str]) -> list[str]:
    return ["taskset", "--cpu-list", str(core), *command]


def free_ports(count: int) -> list[int]:
    """Holds all the ports until the last is chosen, so that no two are the same."""
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server((HOST, 0))).getsockname()[1] for _ in range(count)]


def _stop(process: subprocess.Popen[bytes]) -> None:
    try:
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(STOP_SECONDS)
    finally:
        # Workers outlive a parent that crashed, and a second Ctrl-C cuts the wait short.
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
