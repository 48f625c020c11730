"""What can be seen from outside: statuses, children, and the answers of a proxy."""

import base64
import gzip
import json
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from http.client import HTTPConnection

from testcluster import Cluster, CommandError, Namespace, Pod, condition, wait_for

from .manifests import secret

CHILD_KINDS = "deployments,services,serviceaccounts,roles,rolebindings,poddisruptionbudgets,configmaps,secrets"
MANAGED = "app.kubernetes.io/managed-by=penstock"


def check_invariants(resource: dict) -> None:
    """What holds for every status that the operator has written."""
    status = resource["status"]
    conditions = {each["type"]: each for each in status["conditions"]}
    assert set(conditions) in ({"Ready"}, {"Ready", "Reconciling"}, {"Ready", "Stalled"}), status
    ready = conditions["Ready"]
    for each in conditions.values():
        assert each["observedGeneration"] == status["observedGeneration"] <= resource["metadata"]["generation"], status
        assert each["reason"].isalpha(), status
        assert each["message"], status
        assert each is ready or (each["status"], ready["status"]) == ("True", "False"), status
    if len(conditions) == 1:
        assert (ready["status"] == "False") == (ready["reason"] == "ReleaseGate"), status


def reaches(namespace: Namespace, reason: str, *names: str) -> dict:
    """Waits until each `kind/name` has this reason for its present generation, and returns the first.

    Every status on the way is held to the invariants.
    """
    seen = []

    def arrived() -> dict:
        found = json.loads(namespace.kubectl("get", *names, "--output=json"))
        found = found.get("items", [found])
        seen.extend(each for each in found if each["status"]["observedGeneration"] != -1)
        for each in found:
            assert each["status"]["observedGeneration"] == each["metadata"]["generation"], each["status"]
            assert condition(each)["reason"] == reason, each["status"]
        return found[0]

    first = wait_for(arrived, f"{', '.join(names)} to be {reason}")
    for each in seen:
        check_invariants(each)
    return first


def says(namespace: Namespace, name: str, part: str, timeout: float = 30) -> dict:
    """Waits until the Ready message of `kind/name` has this part, and returns the resource."""

    def found() -> dict:
        resource = namespace.get(*name.split("/"))
        assert part in condition(resource).get("message", ""), resource["status"]
        return resource

    resource = wait_for(found, f"{name} to say {part}", timeout, interval=0.2)
    check_invariants(resource)
    return resource


def stalls(namespace: Namespace, name: str) -> dict:
    """Waits until `kind/name` is Stalled, which for a missing reference takes half a minute."""

    def found() -> dict:
        resource = namespace.get(*name.split("/"))
        assert condition(resource, "Stalled"), resource["status"]
        return resource

    return wait_for(found, f"{name} to be Stalled", timeout=60, interval=0.5)


def message(resource: dict) -> str:
    return condition(resource)["message"]


def name_of(manifest: dict) -> str:
    return f"{manifest['kind'].lower()}/{manifest['metadata']['name']}"


def serve(namespace: Namespace, *manifests: dict) -> None:
    """Applies them, and waits until every ready proxy serves them."""
    namespace.apply(*manifests)
    reaches(namespace, "Serving", *(name_of(each) for each in manifests if each["kind"] != "Secret"))


def proxies(namespace: Namespace, count: int = 1, gateway: str = "penstock") -> list[Pod]:
    def ready() -> list[Pod]:
        pods = [pod for pod in namespace.pods(f"penstock.dev/gateway={gateway}") if not pod.terminating]
        assert [pod.ready for pod in pods] == [True] * count
        return pods

    return wait_for(ready, f"{count} proxies of {gateway}")


def proxy(namespace: Namespace, gateway: str = "penstock") -> Pod:
    return proxies(namespace, 1, gateway)[0]


def lives(namespace: Namespace) -> dict[str, int]:
    """Changes if any Pod is replaced or restarted."""
    return {pod.name: pod.restarts for pod in namespace.pods()}


def children(namespace: Namespace, selector: str = MANAGED) -> dict[str, dict]:
    return {name_of(each): each for each in namespace.items(CHILD_KINDS, selector)}


def head(namespace: Namespace) -> dict:
    return json.loads(namespace.get("configmap", "penstock-head")["data"]["head.json"])


def snapshot(namespace: Namespace) -> dict[str, str]:
    """The decompressed text of each part that the head names."""
    current = head(namespace)
    found = {each["metadata"]["name"]: each for each in namespace.items("configmaps")}
    return {
        part: gzip.decompress(
            b"".join(base64.b64decode(found[name]["binaryData"]["chunk"]) for name in current[part])
        ).decode()
        for part in ("routing", "keys", "state")
    }


@contextmanager
def full_quota(namespace: Namespace, kind: str) -> Iterator[None]:
    """No more of this kind can be created inside the block."""
    namespace.kubectl("create", "quota", "full", f"--hard={kind}=0")
    status = json.dumps({"status": {"hard": {kind: "0"}, "used": {kind: "0"}}})
    namespace.kubectl("patch", "quota/full", "--subresource=status", "--type=merge", f"--patch={status}")
    trial = {"configmaps": ["configmap"], "secrets": ["secret", "generic"]}[kind]

    def refuses() -> bool:
        try:
            namespace.kubectl("create", *trial, "trial", "--dry-run=server")
        except CommandError as error:
            return "exceeded quota" in str(error)
        return False

    wait_for(refuses, "the quota to hold")
    yield
    namespace.kubectl("delete", "quota/full")


@contextmanager
def unwritable_head(cluster, namespace):
    """Inside the block a publish writes everything but its last object."""
    rule = {"apiGroups": [""], "apiVersions": ["v1"], "operations": ["UPDATE"], "resources": ["configmaps"]}
    constraints = {
        "resourceRules": [rule | {"resourceNames": ["penstock-head"]}],
        "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": namespace.name}},
    }
    specs = {
        "ValidatingAdmissionPolicy": {"matchConstraints": constraints, "validations": [{"expression": "false"}]},
        "ValidatingAdmissionPolicyBinding": {"policyName": namespace.name, "validationActions": ["Deny"]},
    }
    common = {"apiVersion": "admissionregistration.k8s.io/v1", "metadata": {"name": namespace.name}}
    namespace.apply(*(common | {"kind": kind, "spec": spec} for kind, spec in specs.items()))

    def refuses():
        try:
            namespace.kubectl("label", "configmap/penstock-head", "trial=yes", "--dry-run=server")
        except CommandError as error:
            return "denied request" in str(error)
        return False

    try:
        wait_for(refuses, "the policy to hold")
        yield
    finally:
        cluster.kubectl("delete", ",".join(specs), namespace.name)


def events(namespace: Namespace, kind: str, name: str) -> list[tuple[str, str, str]]:
    """Type, reason and message."""
    return [
        (each["type"], each["reason"], each["message"])
        for each in namespace.items("events")
        if (each["involvedObject"]["kind"], each["involvedObject"]["name"]) == (kind, name)
    ]


@dataclass(frozen=True)
class Answer:
    status: int
    headers: dict[str, str]
    text: str

    @property
    def outcome(self) -> str | int:
        """The model that answered, or else the status."""
        return self.headers["x-penstock-model"] if self.status == 200 else self.status


def send(
    pod: Pod, port: int, path: str, body: dict | None = None, token: str | None = None, session: str | None = None
) -> Answer:
    headers = {"content-type": "application/json"} | ({"authorization": f"Bearer {token}"} if token else {})
    headers |= {"x-penstock-session-id": session} if session else {}
    with closing(HTTPConnection(pod.ip, port, timeout=30)) as connection:
        connection.request("POST" if body else "GET", path, body and json.dumps(body), headers)
        response = connection.getresponse()
        received = {name.lower(): value for name, value in response.getheaders()}
        return Answer(response.status, received, response.read().decode())


def chat(pod: Pod, model: str = "chat", token: str | None = None, session: str | None = None) -> Answer:
    body = {"model": model, "messages": [{"role": "user", "content": "Hello"}]}
    return send(pod, 4000, "/v1/chat/completions", body, token, session)


def metric(pod: Pod, series: str) -> float:
    """0 for a series that has not appeared yet."""
    lines = (line.rpartition(" ") for line in send(pod, 4002, "/metrics").text.splitlines())
    return next((float(value) for name, _, value in lines if name == series), 0)


def ask(pod: Pod, model: str = "chat", token: str | None = None) -> str | int:
    return chat(pod, model, token).outcome


def comes_to(outcome: str | int, pod: Pod, model: str = "chat", token: str | None = None) -> None:
    def arrived() -> bool:
        assert ask(pod, model, token) == outcome
        return True

    wait_for(arrived, f"{model} to give {outcome}")


def provoke_passes(cluster: Cluster, namespace: Namespace, label: str) -> None:
    """A Secret with the operator's label wakes it, even one that nothing refers to."""

    def passes() -> int:
        metrics = send(cluster.operator(), 4002, "/metrics").text.splitlines()
        return sum(int(line.split()[1]) for line in metrics if line.startswith("penstock_operator_reconciles_total"))

    for turn in range(3):
        before = passes()
        unrelated = secret("unrelated", value=f"{label}-{turn}")
        unrelated["metadata"]["labels"] = {"penstock.dev/gateway": "none"}
        namespace.apply(unrelated)
        wait_for(lambda before=before: passes() > before, "another pass")


@contextmanager
def traffic(call: Callable[[], object]) -> Iterator[list]:
    """Calls without end, and collects each result or exception. One call comes before the block and one after it."""
    results, stopping = [call()], threading.Event()

    def run() -> None:
        last = False
        while not last:
            last = stopping.wait(0.005)
            try:
                results.append(call())
            except Exception as error:
                results.append(error)

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield results
    finally:
        stopping.set()
        thread.join()
