"""One namespace, as a user with kubectl sees it."""

import base64
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from . import clients
from .api import Object
from .host import Host
from .layout import Layout


def condition(resource: Object, kind: str = "Ready") -> Object:
    """Empty if the resource has no such condition."""
    conditions: list[Object] = resource.get("status", {}).get("conditions", [])
    return next((each for each in conditions if each["type"] == kind), {})


@dataclass(frozen=True)
class Pod:
    """As it was when it was listed. Only `logs` reads afresh."""

    name: str
    ip: str | None
    ready: bool
    terminating: bool
    restarts: int
    manifest: Object
    logs: Callable[[], str] = field(compare=False, repr=False)

    def url(self, port: int = 4000) -> str:
        return f"http://{self.ip}:{port}"


@dataclass(frozen=True)
class Namespace:
    layout: Layout
    host: Host
    name: str

    def kubectl(self, *arguments: str, stdin: str = "") -> str:
        return clients.run(self.layout, self.host, "kubectl", f"--namespace={self.name}", *arguments, stdin=stdin)

    def penstock(self, *arguments: str, stdin: str = "") -> str:
        """One of the commands that work on a cluster."""
        return clients.run(self.layout, self.host, "penstock", *arguments, f"--namespace={self.name}", stdin=stdin)

    def apply(self, *manifests: str | Object) -> str:
        """Each is YAML text or one object."""
        documents = (each if isinstance(each, str) else json.dumps(each) for each in manifests)
        # The leading marker stops kubectl from taking a stream that opens with a brace for JSON throughout.
        return self.kubectl("apply", "--filename=-", stdin="".join(f"---\n{each}\n" for each in documents))

    def get(self, kind: str, name: str) -> Object:
        """Empty if it does not exist."""
        found: Object = json.loads(self.kubectl("get", kind, name, "--ignore-not-found", "--output=json") or "{}")
        return found

    def items(self, kind: str, selector: str = "") -> list[Object]:
        found: list[Object] = json.loads(self.kubectl("get", kind, f"--selector={selector}", "--output=json"))["items"]
        return found

    def secret(self, name: str) -> dict[str, str]:
        """Its decoded values. Empty if it does not exist."""
        data = self.get("secret", name).get("data", {})
        return {key: base64.b64decode(value).decode() for key, value in data.items()}

    def pods(self, selector: str = "") -> list[Pod]:
        return [
            Pod(
                name=pod["metadata"]["name"],
                ip=pod["status"].get("podIP"),
                ready=condition(pod).get("status") == "True",
                terminating="deletionTimestamp" in pod["metadata"],
                restarts=sum(each["restartCount"] for each in pod["status"].get("containerStatuses", [])),
                manifest=pod,
                logs=partial(self._pod_logs, pod["metadata"]["name"]),
            )
            for pod in self.items("pods", selector)
        ]

    def logs(self) -> dict[str, str]:
        """By Pod, including those that are gone."""
        files = sorted(self.layout.pod_logs(self.name).glob("*.log"))
        return {file.stem: file.read_text(errors="replace") for file in files}

    def _pod_logs(self, pod: str) -> str:
        file = self.layout.pod_log(self.name, pod)
        return file.read_text(errors="replace") if file.exists() else ""
