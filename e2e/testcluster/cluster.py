"""What a test can do to a cluster, whichever kind of node it has."""

import json
import shutil
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Generic, TypeVar

from . import audit, clients
from .api import Object
from .controlplane import ControlPlane, Flags
from .daemon import kill_all
from .errors import ClusterError
from .host import Host
from .layout import CHART, Layout
from .namespace import Namespace, Pod
from .waiting import wait_for

SYSTEM_NAMESPACE = "penstock-system"
OPERATOR = "penstock-operator"
OPERATOR_USER = f"system:serviceaccount:{SYSTEM_NAMESPACE}:{OPERATOR}"
OPERATOR_SECONDS = 60

N = TypeVar("N", bound=Namespace)


class BaseCluster(ABC, Generic[N]):
    def __init__(self, layout: Layout, host: Host) -> None:
        self.layout = layout
        self._host = host
        self._plane = ControlPlane(layout, host)
        self.system = self.namespace(SYSTEM_NAMESPACE)

    @abstractmethod
    def up(self) -> None:
        """Starts the cluster and installs the chart. It leaves alone what already runs."""

    @abstractmethod
    def namespace(self, name: str) -> N:
        """A handle on a namespace that exists."""

    @abstractmethod
    def _api_server_flags(self) -> Flags:
        """The API server's flags that depend on the kind of node."""

    @abstractmethod
    def _controller_flags(self) -> Flags:
        """The controller manager's flags that depend on the kind of node."""

    def down(self) -> None:
        """Discards everything but the logs, so nothing needs a graceful end."""
        # The node goes first, or it would restart the Pods.
        kill_all(self.layout.pids)
        kill_all(self.layout.pod_pids)
        shutil.rmtree(self.layout.state, ignore_errors=True)
        self.layout.kubeconfig.unlink(missing_ok=True)

    def kubectl(self, *arguments: str, stdin: str = "") -> str:
        return clients.run(self.layout, self._host, "kubectl", *arguments, stdin=stdin)

    def helm(self, *arguments: str, stdin: str = "") -> str:
        return clients.run(self.layout, self._host, "helm", *arguments, stdin=stdin)

    def create_namespace(self, name: str) -> N:
        """It admits only Pods that meet the restricted Pod Security Standard."""
        namespace = self.namespace(name)
        self._apply_namespace(namespace)
        wait_for(lambda: namespace.get("serviceaccount", "default"), f"the default ServiceAccount of {name}")
        return namespace

    def install_chart(self, chart: Path = CHART, values: Object | None = None) -> None:
        """Installs or upgrades the release, with only these values, and waits for its operator."""
        self._apply_chart(chart, values)
        self.system.kubectl("rollout", "status", "deployment", OPERATOR, f"--timeout={OPERATOR_SECONDS}s")
        self.operator()

    def stop_api_server(self) -> None:
        """As in a crash. The Pods keep running."""
        self._plane.daemon("kube-apiserver").kill()

    def start_api_server(self) -> None:
        """It restarts the controllers too, as losing their Lease would in a real cluster.

        Left running, they would back off for up to a minute, well into the next test.
        """
        self._plane.start_api_server(self._api_server_flags())
        self._plane.daemon("kube-controller-manager").kill()
        self._plane.start_controllers(self._controller_flags())

    def stop_operator(self) -> None:
        self.system.kubectl("scale", "deployment", OPERATOR, "--replicas=0")
        wait_for(lambda: not self._operator_pods(), "the operator's Pod to go", OPERATOR_SECONDS)

    def start_operator(self) -> None:
        self.system.kubectl("scale", "deployment", OPERATOR, "--replicas=1")
        self.operator()

    def operator(self) -> Pod:
        """Waits until it is ready."""
        try:
            return wait_for(
                lambda: next((pod for pod in self._operator_pods() if pod.ready and not pod.terminating), None),
                "the operator to be ready",
                OPERATOR_SECONDS,
                interval=0.2,
            )
        except ClusterError as error:
            tails = [line for pod in self._operator_pods() for line in pod.logs().splitlines()[-10:]]
            raise ClusterError("\n".join([str(error), self.system.kubectl("get", "pods,events"), *tails])) from error

    def requests(self) -> list[audit.Request]:
        """All that ServiceAccounts have asked of the API server, oldest first."""
        return audit.requests(self.layout.audit_log)

    def operator_writes(self, namespace: str | None = None) -> list[audit.Request]:
        """Oldest first. Writes that were refused, or that changed nothing, count too."""
        return [
            request
            for request in self.requests()
            if request.user == OPERATOR_USER
            and request.verb in audit.WRITE_VERBS
            and namespace in (None, request.namespace)
        ]

    def _apply_namespace(self, namespace: Namespace) -> None:
        metadata = {"name": namespace.name, "labels": {"pod-security.kubernetes.io/enforce": "restricted"}}
        namespace.apply({"apiVersion": "v1", "kind": "Namespace", "metadata": metadata})

    def _start_control_plane(self, chart: Path, values: Object | None) -> None:
        self._plane.start_etcd()
        self._plane.start_api_server(self._api_server_flags())
        self._apply_namespace(self.system)
        self._apply_chart(chart, values)
        # The garbage collector looks for new kinds only every 30 s, and until then would not delete their children.
        self.kubectl("wait", "--for=condition=Established", "crd", "--all")
        self._plane.start_controllers(self._controller_flags())

    def _apply_chart(self, chart: Path, values: Object | None) -> None:
        # The conflict is with `stop_operator`, which takes the replica count away from Helm.
        options = [f"--namespace={SYSTEM_NAMESPACE}", "--force-conflicts", "--reset-values", "--values=-"]
        self.helm("upgrade", "--install", "penstock", str(chart), *options, stdin=json.dumps(values or {}))

    def _operator_pods(self) -> list[Pod]:
        return self.system.pods(f"app.kubernetes.io/name={OPERATOR}")

    def _link(self, programs: dict[str, Path]) -> None:
        self.layout.bin.mkdir(parents=True, exist_ok=True)
        for name, program in programs.items():
            link = self.layout.bin / name
            # With bin/ on PATH, PENSTOCK_BIN=penstock names the link itself.
            target = program.resolve()
            link.unlink(missing_ok=True)
            link.symlink_to(target)
