"""A namespace as an earlier version left it. Add to `stored/`, and never change a file there.

Each folder has the namespace's objects, the proxy's volume, and what that version answered.
"""

import json
import tarfile
from pathlib import Path

import pytest
from management.site import PASSWORD, Caller

from .manifests import TOKEN
from .observing import ask, comes_to, proxy, reaches

STORED = Path(__file__).parent / "stored"


def restore(namespace, objects: list[dict]) -> None:
    """Owners come first. Each gets a new uid, which its children must name."""
    uids = {}
    for each in objects:
        metadata = each["metadata"]
        for owner in metadata.get("ownerReferences", []):
            owner["uid"] = uids[owner["uid"]]
        earlier_uid = metadata.pop("uid")
        # The cluster that it comes from chose these.
        for field in ("clusterIP", "clusterIPs", "volumeName"):
            each.get("spec", {}).pop(field, None)
        if each["kind"] == "Deployment":
            each["spec"]["replicas"] = 0
        created = namespace.kubectl("create", "--filename=-", "--output=json", stdin=json.dumps(each))
        uids[earlier_uid] = json.loads(created)["metadata"]["uid"]


@pytest.fixture
def namespace(cluster):
    """The samples were made in a namespace of this name."""
    yield cluster.create_namespace("upgraded")
    cluster.kubectl("delete", "namespace", "upgraded", "--wait=false")


@pytest.mark.parametrize("version", [1])
def test_this_operator_takes_over_an_earlier_ones_resources_tokens_history_and_log(cluster, namespace, version):
    folder = STORED / f"namespace-{version}"
    expected = json.loads((folder / "expected.json").read_text())
    with tarfile.open(folder / "volume.tar.gz") as volume:
        volume.extractall(cluster.layout.claim(namespace.name, "penstock-data"))
    cluster.stop_operator()
    try:
        restore(namespace, json.loads((folder / "objects.json").read_text()))
    finally:
        cluster.start_operator()

    reaches(namespace, "Serving", "gateway/penstock", "route/chat", "release/r2", "gatewaykey/app", "gatewaykey/made")
    reaches(namespace, "ReleaseGate", "route/held")
    assert json.loads(namespace.penstock("history", "-o", "json")) == expected["history"]
    assert namespace.secret("app")["token"] == expected["tokens"]["app"]

    pod = proxy(namespace)
    owner = Caller(pod.url(4001), TOKEN)
    assert [record["id"] for record in owner.items("/api/traces")] == expected["records"]
    assert owner.enter("/api/v1/login", email="ada@example.com", password=PASSWORD).status == 200
    assert [ask(pod, token=token) for token in expected["tokens"].values()] == ["v2"] * 3

    namespace.penstock("release", "rollback")
    comes_to("v1", pod, token=TOKEN)
