"""Starts etcd, the API server and the controller manager, for either kind of node."""

import base64
import json
import secrets
import socket
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from .api import Api
from .daemon import Daemon
from .errors import ClusterError
from .host import Host
from .layout import E2E, Layout
from .waiting import wait_for

# Not the usual ports, which a real cluster on this machine would hold on every address.
API_PORT, ETCD_PORT, ETCD_PEER_PORT = 16443, 12379, 12380
START_SECONDS = 120
SERVICE_NETWORK = "10.96.0.0/16"

Flags = Mapping[str, object]

AUDIT_POLICY = {
    "apiVersion": "audit.k8s.io/v1",
    "kind": "Policy",
    "omitStages": ["RequestReceived"],
    "rules": [{"level": "Metadata", "userGroups": ["system:serviceaccounts"]}],
}


@dataclass(frozen=True)
class ControlPlane:
    layout: Layout
    host: Host

    def create(self, address: str) -> None:
        """Makes the credentials of a new cluster, whose servers will be found at `address`."""
        self.layout.state.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._file("address").write_text(address)
        self._file("tokens.csv").write_text(f"{secrets.token_hex(32)},admin,1,system:masters\n")
        self._file("signing.key").write_text(_signing_key())
        self._file("audit-policy.json").write_text(json.dumps(AUDIT_POLICY))

    @property
    def address(self) -> str:
        return self._file("address").read_text()

    def daemon(self, name: str) -> Daemon:
        return Daemon(self.layout.pids / name)

    def api(self) -> Api:
        token = self._file("tokens.csv").read_text().partition(",")[0]
        return Api(f"https://{self.address}:{API_PORT}", self._certificate.read_text(), token)

    def start_api_server(self, extra_flags: Flags) -> None:
        flags = {
            "etcd-servers": f"http://{self.address}:{ETCD_PORT}",
            "secure-port": API_PORT,
            "cert-dir": self._certificate.parent,
            "service-cluster-ip-range": SERVICE_NETWORK,
            "token-auth-file": self._file("tokens.csv"),
            "authorization-mode": "RBAC",
            # Off by default, but on in OpenShift, where an operator that has not met it fails.
            "enable-admission-plugins": "OwnerReferencesPermissionEnforcement",
            "service-account-issuer": "https://kubernetes.default.svc",
            "service-account-key-file": self._file("signing.key"),
            "service-account-signing-key-file": self._file("signing.key"),
            "audit-policy-file": self._file("audit-policy.json"),
            "audit-log-path": self.layout.audit_log,
            **extra_flags,
        }
        # The server writes its certificate before it listens.
        self.start("kube-apiserver", flags, lambda: listens(self.address, API_PORT) and self.api().answers("/readyz"))
        self.api().write_kubeconfig(self.layout.kubeconfig)

    def start_etcd(self) -> None:
        flags = {
            "data-dir": self._file("etcd"),
            "listen-client-urls": f"http://{self.address}:{ETCD_PORT}",
            "advertise-client-urls": f"http://{self.address}:{ETCD_PORT}",
            "listen-peer-urls": f"http://{self.address}:{ETCD_PEER_PORT}",
            "unsafe-no-fsync": "true",
        }
        self.start("etcd", flags, lambda: listens(self.address, ETCD_PORT))

    def start_controllers(self, extra_flags: Flags) -> None:
        flags = {
            "kubeconfig": self.layout.kubeconfig,
            "leader-elect": "false",
            "secure-port": 0,
            "root-ca-file": self._certificate,
            **extra_flags,
        }
        account = "/api/v1/namespaces/default/serviceaccounts/default"
        self.start("kube-controller-manager", flags, lambda: self.api().answers(account))

    def start(self, name: str, flags: Flags, ready: Callable[[], bool]) -> None:
        """Starts one of the programs in the cluster's bin folder."""
        self.run(name, [str(self.layout.bin / name), *(f"--{flag}={value}" for flag, value in flags.items())], ready)

    def run(self, name: str, command: Sequence[str], ready: Callable[[], bool]) -> None:
        """Starts a daemon unless it already runs, and waits until it is ready."""
        daemon = self.daemon(name)
        log = self.layout.logs / f"{name}.log"
        if not daemon.pid():
            daemon.start(self.host.command(command), log, E2E)

        def started() -> bool:
            if not daemon.pid():
                tail = log.read_text(errors="replace").splitlines()[-10:]
                raise ClusterError("\n  ".join([f"{name} exited; {log} ends with:", *tail]))
            with self.host.network():
                return ready()

        wait_for(started, f"{name} to start (see {log})", START_SECONDS, interval=0.1)

    @property
    def _certificate(self) -> Path:
        return self._file("certificates") / "apiserver.crt"

    def _file(self, name: str) -> Path:
        return self.layout.state / name


def listens(host: str, port: int) -> bool:
    with suppress(OSError), socket.create_connection((host, port), timeout=1):
        return True
    return False


def _signing_key() -> str:
    """A P-256 key is a random number in a fixed wrapper (RFC 5915), which saves depending on openssl."""
    number = 1 + secrets.randbelow(2**255)
    der = bytes.fromhex("30310201010420") + number.to_bytes(32) + bytes.fromhex("a00a06082a8648ce3d030107")
    return f"-----BEGIN EC PRIVATE KEY-----\n{base64.encodebytes(der).decode()}-----END EC PRIVATE KEY-----\n"
