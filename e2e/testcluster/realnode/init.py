"""The first process in the node's namespaces. It seals them, and they end when it does.

`Sandbox.start` runs it as `python -m testcluster.realnode.init STATE_DIRECTORY`.
"""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from ipaddress import ip_network
from pathlib import Path

from ..controlplane import SERVICE_NETWORK
from .addresses import BRIDGE, CLUSTER_DOMAIN, LOOPBACK_FROM_PODS, NODE_ADDRESS, NODE_NAME, POD_NETWORK

# The kubelet tries to set these unless it reads these values, so it is shown plain files that hold them.
KUBELET_SYSCTLS = {
    "kernel/panic": "10",
    "kernel/panic_on_oops": "1",
    "vm/overcommit_memory": "1",
}

# Each of these belongs to the network namespace.
NETWORK_SYSCTLS = (
    "net/bridge/bridge-nf-call-iptables",
    f"net/ipv4/conf/{BRIDGE}/route_localnet",
    "net/ipv4/ip_forward",
)

LOOPBACK_RULES = f"""
table ip testcluster {{
    chain prerouting {{
        type nat hook prerouting priority dstnat
        ip daddr {LOOPBACK_FROM_PODS} dnat to 127.0.0.1
    }}
}}
"""


def main(state: Path) -> None:
    if os.getpid() != 1:
        sys.exit("error: this changes mounts and routes, so it runs only as the first process of new namespaces")

    # From here on, no mount reaches the machine.
    _run("mount", "--make-rprivate", "/")
    _protect_cgroups()
    _protect_kernel_settings(state)
    _replace_system_folders(state)
    # The kubelet needs shared mounts. These are shared only among the node's own namespaces.
    _run("mount", "--make-rshared", "/")
    socket.sethostname(NODE_NAME)
    _create_network()

    (state / "sealed").touch()
    _reap_orphans()


def _protect_cgroups() -> None:
    # crun refuses a mix of cgroup versions.
    if os.path.ismount("/sys/fs/cgroup/unified"):
        _run("umount", "/sys/fs/cgroup/unified")
    for line in Path("/proc/mounts").read_text().splitlines():
        _, target, filesystem, *_ = line.split()
        if filesystem in ("cgroup", "cgroup2"):
            _make_read_only(target)


def _protect_kernel_settings(state: Path) -> None:
    _make_read_only("/sys")
    _run("mount", "--bind", "/proc/sys", "/proc/sys")
    # This second mount stays writable. It shows only the settings of the node's own network.
    _run("mount", "--bind", "/proc/sys/net", "/proc/sys/net")
    _make_read_only("/proc/sys")
    for name, value in KUBELET_SYSCTLS.items():
        _cover_file(Path("/proc/sys", name), state / "sysctls" / name, f"{value}\n")


def _replace_system_folders(state: Path) -> None:
    """The node's programs write to fixed paths, and must not meet a containerd or a kubelet of the machine's."""
    _run("mount", "--types=tmpfs", "tmpfs", "/run")
    for folder in ("var/lib", "var/log", "var/tmp"):
        (state / folder).mkdir(parents=True)
        _run("mount", "--bind", str(state / folder), f"/{folder}")

    resolver = Path("/etc/resolv.conf").resolve()
    # With systemd-resolved it is a link into /run, which is now empty.
    if resolver.is_relative_to("/run"):
        resolver.parent.mkdir(parents=True, exist_ok=True)
        resolver.touch()
    _cover_file(resolver, state / "resolv.conf", f"nameserver {NODE_ADDRESS}\nsearch {CLUSTER_DOMAIN}\n")


def _create_network() -> None:
    """One bridge for the Pods. There is no link to the machine, and no default route."""
    _run("ip", "link", "set", "lo", "up")
    _run("ip", "link", "add", BRIDGE, "type", "bridge")
    # A bridge without an address of its own borrows a Pod's, and changes it when that Pod goes.
    _run("ip", "link", "set", BRIDGE, "address", "02:00:00:00:00:01", "up")
    _run("ip", "address", "add", f"{NODE_ADDRESS}/{ip_network(POD_NETWORK).prefixlen}", "dev", BRIDGE)
    _run("ip", "route", "add", SERVICE_NETWORK, "dev", BRIDGE)
    for name in NETWORK_SYSCTLS:
        Path("/proc/sys", name).write_text("1")
    subprocess.run(["nft", "--file", "-"], input=LOOPBACK_RULES, text=True, check=True)


def _reap_orphans() -> None:
    """containerd's shims detach themselves, and so become children of this process."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
    while True:
        with suppress(ChildProcessError):
            while True:
                os.wait()
        signal.sigwait([signal.SIGCHLD])


def _cover_file(target: Path, replacement: Path, content: str) -> None:
    replacement.parent.mkdir(parents=True, exist_ok=True)
    replacement.write_text(content)
    _run("mount", "--bind", str(replacement), str(target))


def _make_read_only(target: str) -> None:
    # With `bind`, this changes the node's view of the filesystem and not the filesystem.
    _run("mount", "--options=remount,bind,ro", target)


def _run(*command: str) -> None:
    subprocess.run(command, check=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
