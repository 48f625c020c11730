"""A namespace on a real node, where Pods are containers."""

from dataclasses import dataclass

from ..api import Object
from ..errors import CommandError
from ..namespace import Namespace, Pod
from ..waiting import wait_for
from .images import APP_IMAGE

APP_START_SECONDS = 60


@dataclass(frozen=True)
class RealNamespace(Namespace):
    def start_app(self, name: str = "app", container: Object | None = None, spec: Object | None = None) -> Pod:
        """Starts a Pod with a shell and curl that waits for `exec`, and returns it once it is ready.

        `container` and `spec` add or replace fields, as in `container={"envFrom": [...]}`.
        """
        usual_container = {
            "name": "app",
            "image": APP_IMAGE,
            "securityContext": {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}},
        }
        usual_spec = {
            "containers": [usual_container | (container or {})],
            "securityContext": {"runAsNonRoot": True, "seccompProfile": {"type": "RuntimeDefault"}},
        }
        metadata = {"name": name, "labels": {"app": name}}
        self.apply({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": usual_spec | (spec or {})})
        return wait_for(
            lambda: next((pod for pod in self.pods(f"app={name}") if pod.ready), None),
            f"the Pod {name} to be ready",
            APP_START_SECONDS,
            interval=0.2,
        )

    def exec(self, pod: Pod, *command: str, stdin: str = "") -> str:
        """Returns what the command printed, and raises `CommandError` if it failed."""
        options = ["--stdin"] if stdin else []
        return self.kubectl("exec", *options, pod.name, "--", *command, stdin=stdin)

    def logs(self) -> dict[str, str]:
        """By Pod. The log of a Pod that is gone went with it."""
        return {pod.name: pod.logs() for pod in self.pods()}

    def _pod_logs(self, pod: str) -> str:
        try:
            return self.kubectl("logs", pod, "--all-containers")
        except CommandError:
            # The Pod has not started yet, or is gone.
            return ""
