"""The node's network, mount, PID, UTS and IPC namespaces, and the ways into them."""

import ctypes
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ..clients import COMMAND_SECONDS
from ..daemon import Daemon
from ..errors import ClusterError, CommandError
from ..host import Host
from ..layout import E2E, Layout
from ..waiting import wait_for

CLONE_NEWNET = 0x40000000
SYSTEM_PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
# The node has empty folders of its own in place of these.
HIDDEN_FOLDERS = ("/run", "/var/lib", "/var/log", "/var/tmp")

# A file of each Debian package that the node needs.
DEBIAN_PACKAGES = {
    "buildah": "buildah",
    "busybox-static": "busybox",
    "conntrack": "conntrack",
    "containerd": "containerd",
    "containernetworking-plugins": "/usr/lib/cni/bridge",
    "crun": "crun",
    "curl": "curl",
    "iproute2": "ip",
    "iptables": "iptables",
    "nftables": "nft",
}


class Sandbox(Host):
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        # This is `unshare`, which takes the first process with it when it is killed.
        self._daemon = Daemon(layout.pids / "sandbox")

    def check_machine(self) -> None:
        """Raises an error that names what keeps a real node from running here."""
        if os.geteuid() != 0:
            raise ClusterError("a real node needs root; the cluster with the node stand-in does not")
        missing = [name for name, file in DEBIAN_PACKAGES.items() if not shutil.which(file, path=SYSTEM_PATH)]
        if missing:
            raise ClusterError(f"a real node needs more packages: on Debian, apt-get install {' '.join(missing)}")
        for path in (self._layout.root, E2E):
            if any(path.resolve().is_relative_to(folder) for folder in HIDDEN_FOLDERS):
                raise ClusterError(f"a real node cannot see {path}; use a folder outside {', '.join(HIDDEN_FOLDERS)}")

    def is_running(self) -> bool:
        return self._daemon.pid() is not None

    def start(self) -> None:
        namespaces = ["--net", "--mount", "--pid", "--uts", "--ipc"]
        init = [sys.executable, "-m", "testcluster.realnode.init", str(self._layout.state)]
        command = ["unshare", *namespaces, "--fork", "--kill-child", "--mount-proc", *init]
        log = self._layout.logs / "sandbox.log"
        self._daemon.start(command, log, E2E, {"PATH": SYSTEM_PATH})

        def sealed() -> bool:
            if not self.is_running():
                raise ClusterError(f"the node's namespaces could not be set up:\n{log.read_text()}")
            return (self._layout.state / "sealed").exists()

        wait_for(sealed, f"the node's namespaces (see {log})")

    def stop(self) -> None:
        """Returns once every process in the node has ended, so that its files can be removed."""
        if not self.is_running():
            return
        pid_namespace = str(self._namespace("pid_for_children").readlink())
        self._daemon.kill()
        wait_for(lambda: not processes_in(pid_namespace), "the node's processes to end")

    def command(self, command: Sequence[str]) -> list[str]:
        return self.enter(["env", "--ignore-environment", f"PATH={SYSTEM_PATH}", *command], E2E)

    def enter(self, command: Sequence[str], directory: Path) -> list[str]:
        """The command line that runs `command` in all of the namespaces, with the caller's environment."""
        options = [
            f"--net={self._namespace('net')}",
            f"--mount={self._namespace('mnt')}",
            f"--pid={self._namespace('pid_for_children')}",
            f"--uts={self._namespace('uts')}",
            f"--ipc={self._namespace('ipc')}",
        ]
        return ["nsenter", *options, "env", f"--chdir={directory}", *command]

    def run(self, *command: str) -> str:
        """Runs a command as root on the node, and returns what it printed."""
        done = subprocess.run(
            self.command(command),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=COMMAND_SECONDS,
            check=False,
        )
        if done.returncode != 0:
            raise CommandError(f"`{' '.join(command)}` failed on the node:\n{done.stdout}{done.stderr}".strip())
        return done.stdout

    @contextmanager
    def network(self) -> Iterator[None]:
        with Path("/proc/thread-self/ns/net").open("rb") as before, self._namespace("net").open("rb") as inside:
            _set_network(inside)
            try:
                yield
            finally:
                _set_network(before)

    def _namespace(self, kind: str) -> Path:
        pid = self._daemon.pid()
        if pid is None:
            raise ClusterError("the real node is not running; `e2e/cluster up --real-node` starts one")
        return Path(f"/proc/{pid}/ns/{kind}")


def processes_in(pid_namespace: str) -> list[int]:
    """The live processes of a namespace, which is named as in "pid:[4026531836]"."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            is_member = str((process / "ns/pid").readlink()) == pid_namespace
            is_zombie = "State:\tZ" in (process / "status").read_text()
        except OSError:
            continue
        if is_member and not is_zombie:
            found.append(int(process.name))
    return found


def _set_network(namespace: BinaryIO) -> None:
    """Moves only the calling thread. Python has `os.setns` from 3.12 on."""
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET) != 0:
        raise ClusterError(f"cannot enter the network namespace: {os.strerror(ctypes.get_errno())}")
