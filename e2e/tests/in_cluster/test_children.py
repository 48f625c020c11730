"""What the operator makes for a Gateway: it is repaired, never stolen, and collected."""

import json

import pytest

from testcluster import wait_for

from .manifests import gateway, key, mock, route, secret
from .observing import CHILD_KINDS, ask, children, head, message, name_of, proxy, reaches, serve


def idle_gateway(namespace) -> dict[str, dict]:
    """Its children, without the cost of a Pod."""
    namespace.apply(gateway(deployment={"replicas": 0}))
    reaches(namespace, "NoProxyReady", "gateway/penstock")
    return children(namespace)


def content(child: dict) -> dict:
    metadata = {field: child["metadata"].get(field) for field in ("labels", "ownerReferences")}
    return {field: value for field, value in child.items() if field != "status"} | {"metadata": metadata}


def test_children_have_an_owner_none_of_its_labels_and_go_with_it(namespace):
    tracked = {"labels": {"app.kubernetes.io/instance": "tracked"}, "annotations": {"example.com/id": "tracked"}}
    owners = [each | {"metadata": each["metadata"] | tracked} for each in (gateway(), key())]
    serve(namespace, *owners, mock(), route())
    made = children(namespace)
    assert {f"{each['kind'].lower()}s" for each in made.values()} == set(CHILD_KINDS.split(","))
    for name, child in made.items():
        assert "tracked" not in json.dumps(child)
        (owner,) = child["metadata"]["ownerReferences"]
        assert owner["kind"] == ("GatewayKey" if name == "secret/app" else "Gateway")
    assert not any("finalizers" in each["metadata"] for each in [*made.values(), *namespace.items("penstock")])

    namespace.kubectl("delete", "gateway", "penstock")
    wait_for(lambda: list(children(namespace)) == ["secret/app"], "the Gateway's children to go")
    wait_for(lambda: all(pod.terminating for pod in namespace.pods()), "the proxy to stop")
    reaches(namespace, "MissingReference", "route/chat", "gatewaykey/app")
    namespace.kubectl("delete", "gatewaykey", "app")
    wait_for(lambda: not children(namespace), "the issued Secret to go")


def test_deleted_children_come_back_and_a_new_proxy_can_use_them(namespace):
    namespace.apply(secret("vendor", MOCK_API_KEY="a-credential"), mock(credentialRef={"name": "vendor"}), route())
    idle_gateway(namespace)
    needed = {name for part in ("routing", "keys", "state") for name in head(namespace)[part]} | {"penstock-head"}
    before = {
        name: child["metadata"]["uid"]
        for name, child in children(namespace).items()
        if child["kind"] != "ConfigMap" or child["metadata"]["name"] in needed
    }
    namespace.kubectl("delete", *before, "--wait=false")

    def back() -> bool:
        now = children(namespace)
        return all(name in now and now[name]["metadata"]["uid"] != uid for name, uid in before.items())

    wait_for(back, "every child to be made again")
    serve(namespace, gateway(deployment={"replicas": 1}))
    assert ask(proxy(namespace)) == "v1"


DRIFT = [
    ("deployment/penstock", "replace", "/spec/template/spec/containers/0/image", "another"),
    ("deployment/penstock", "remove", "/metadata/labels/app.kubernetes.io~1managed-by", None),
    ("deployment/penstock", "remove", "/metadata/ownerReferences", None),
    ("service/penstock", "replace", "/spec/ports/0/targetPort", 1),
    ("service/penstock", "add", "/spec/selector/matches", "nothing"),
    ("role/penstock", "remove", "/rules/1/resourceNames", None),
    ("rolebinding/penstock", "add", "/subjects/-", {"kind": "ServiceAccount", "name": "default"}),
    ("poddisruptionbudget/penstock", "replace", "/spec/maxUnavailable", 0),
    ("poddisruptionbudget/penstock", "replace", "/metadata/labels/penstock.dev~1gateway", "another"),
    ("configmap/penstock-head", "replace", "/data/head.json", "{"),
]


def test_drift_is_repaired(namespace):
    made = idle_gateway(namespace)
    for name, operation, path, value in DRIFT:
        patch = json.dumps([{"op": operation, "path": path, "value": value}])
        namespace.kubectl("patch", name, "--type=json", f"--patch={patch}")
        wait_for(
            lambda name=name: content(namespace.get(*name.split("/"))) == content(made[name]),
            f"{path} of {name} to be put back",
        )


@pytest.mark.parametrize(
    "foreign",
    [
        {"kind": "Service", "metadata": {"name": "penstock"}, "spec": {"ports": [{"port": 1}]}},
        {"kind": "Secret", "metadata": {"name": "penstock-credentials"}, "stringData": {"theirs": "1"}},
        {"kind": "ConfigMap", "metadata": {"name": "penstock-head"}, "data": {"theirs": "1"}},
    ],
    ids=name_of,
)
def test_an_object_of_the_same_name_is_left_alone_and_waiting_for_it_makes_no_litter(cluster, namespace, foreign):
    name = name_of(foreign)
    namespace.apply({"apiVersion": "v1"} | foreign)
    before = namespace.get(*name.split("/"))
    namespace.apply(gateway(deployment={"replicas": 0}))
    assert "is not Penstock's" in message(reaches(namespace, "WriteRefused", "gateway/penstock"))

    def attempts() -> int:
        return sum(namespace.name in line and "WARN" in line for line in operator.logs().splitlines())

    operator = cluster.operator()
    wait_for(lambda: attempts() >= 3, "several attempts")
    assert namespace.get(*name.split("/")) == before
    assert sum("-state-" in each for each in children(namespace)) <= 1

    namespace.kubectl("delete", name)
    reaches(namespace, "NoProxyReady", "gateway/penstock")
