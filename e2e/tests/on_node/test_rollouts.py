"""Pods come and go behind the Service, and callers do not notice."""

import json
from collections import Counter
from contextlib import closing

import pytest

from in_cluster.manifests import gateway, hashed_key
from in_cluster.observing import proxies, proxy, reaches, says, serve, traffic
from standalone import Client, binary
from testcluster import wait_for

from .callers import call, connect, open_streams, request_count, vendor, wait_until_served


def keyed(**spec) -> dict:
    return gateway(policy={}, **spec)


def in_proxy(**fields) -> dict:
    return {"spec": {"template": {"spec": {"containers": [{"name": "proxy", **fields}]}}}}


def stops_accepting(pod) -> bool:
    try:
        with closing(Client(pod.url())) as client:
            client.connection.timeout = 1
            client.get("/healthz")
    except OSError:
        return True
    return False


def test_a_restart_a_scale_down_and_a_helm_upgrade_fail_no_request(cluster, namespace, provider):
    cluster.load_image("penstock:next", binary())
    serve(namespace, keyed(deployment={"replicas": 3}), hashed_key(), *vendor(cluster, provider))
    wait_until_served(namespace)

    def restart() -> None:
        namespace.kubectl("rollout", "restart", "deployment/penstock")

    def scale_down() -> None:
        namespace.apply(keyed(deployment={"replicas": 2}))

    def upgrade() -> None:
        cluster.install_chart(values={"image": {"tag": "next"}})

    try:
        for change, before, after, leaving in [(restart, 3, 3, 3), (scale_down, 3, 2, 1), (upgrade, 2, 2, 2)]:
            old = proxies(namespace, before)
            with (
                closing(connect(namespace)) as kept_alive,
                traffic(lambda: call(namespace)) as on_new_connections,
                traffic(lambda kept_alive=kept_alive: kept_alive.chat("chat").status) as on_one_connection,
                open_streams(namespace, provider, 20),
            ):
                change()
                wait_for(
                    lambda old=old, leaving=leaving: sum(map(stops_accepting, old)) == leaving,
                    f"the old pods to stop accepting after {change.__name__}",
                    timeout=120,
                    interval=0.5,
                )
                proxies(namespace, after)
            outcomes = Counter(on_new_connections + on_one_connection)
            print(change.__name__, outcomes)
            assert set(outcomes) == {200}
        assert {pod.manifest["spec"]["containers"][0]["image"] for pod in proxies(namespace, 2)} == {"penstock:next"}
    finally:
        cluster.install_chart()


@pytest.mark.parametrize("storage", [{}, {"storage": {"sqlite": {}}}], ids=["rolling", "sqlite"])
def test_a_pod_that_cannot_start_is_named_and_the_one_that_serves_goes_on(cluster, namespace, provider, storage):
    serve(namespace, keyed(**storage), hashed_key(), *vendor(cluster, provider))
    wait_until_served(namespace)
    serving = proxy(namespace).name
    from_absent_secret = {"name": "A", "valueFrom": {"secretKeyRef": {"name": "absent", "key": "a"}}}
    mistakes = {
        # The node has no route out, and this names no other host.
        "ImagePull": {"image": "localhost:1/penstock:absent"},
        'secret "absent" not found': {"env": [from_absent_secret]},
        "Insufficient memory": {"resources": {"requests": {"memory": "100Ti"}}},
        "exited with code 2": {"patch": in_proxy(args=["proxy", "--no-such-flag"])},
    }
    with traffic(lambda: call(namespace)) as outcomes:
        for cause, deployment in mistakes.items():
            namespace.apply(keyed(deployment=deployment, **storage))
            assert says(namespace, "gateway/penstock", cause, timeout=60)["status"]["readyReplicas"] == 1
        if storage:
            namespace.apply(keyed(storage={"sqlite": {"existingClaim": "mistyped"}}))
            says(namespace, "gateway/penstock", '"mistyped" not found', timeout=60)
        serve(namespace, keyed(**storage))
    assert set(outcomes) == {200}
    assert proxy(namespace).name == serving
    assert [each["metadata"]["name"] for each in namespace.items("deployments")] == ["penstock"]


def test_with_sqlite_the_old_pod_serves_everyone_for_as_long_as_a_stream_keeps_it(cluster, namespace, provider):
    on_sqlite = {"storage": {"sqlite": {}}}
    serve(namespace, keyed(deployment={"shutdownDelay": "0s"}, **on_sqlite), hashed_key(), *vendor(cluster, provider))
    wait_until_served(namespace)
    old = proxy(namespace)

    with open_streams(namespace, provider, 1), traffic(lambda: call(namespace)) as outcomes:
        namespace.apply(keyed(deployment={"logLevel": "warn"}, **on_sqlite))
        wait_for(lambda: "stopping" in old.logs(), "the old pod to be told to stop", timeout=60)

        def is_draining() -> bool:
            endpoints = [each for one in namespace.items("endpointslices") for each in one["endpoints"] or []]
            return any(each["conditions"].get("terminating") for each in endpoints)

        wait_for(is_draining, "the Service to know of it")
        so_far = len(outcomes)
        wait_for(lambda: len(outcomes) > so_far + 500, "more calls", timeout=120)
    assert set(outcomes) == {200}

    wait_for(lambda: old.name not in [pod.name for pod in namespace.pods()], "the old pod to go", timeout=60)
    reaches(namespace, "Serving", "gateway/penstock")
    wait_for(lambda: request_count(namespace) == len(outcomes) + 1, "the new pod to have every record", interval=0.5)


@pytest.mark.parametrize("zones", [["a", "a", "a", "b"], [None] * 4], ids=["zones", "no-zones"])
def test_the_scheduler_spreads_proxies_over_zones_and_over_nodes_where_there_are_none(cluster, namespace, zones):
    """These nodes have no kubelet, and only this Gateway's pods tolerate them. The first is much the largest."""
    nodes = {f"{namespace.name}-{index}": zone for index, zone in enumerate(zones)}
    try:
        for index, (name, zone) in enumerate(nodes.items()):
            labels = {"pool": namespace.name, "kubernetes.io/hostname": name}
            labels |= {"topology.kubernetes.io/zone": zone} if zone else {}
            room = {"cpu": 2 if index else 200, "memory": "2Gi" if index else "200Gi", "pods": 100}
            node = {"metadata": {"name": name, "labels": labels}, "status": {"allocatable": room, "capacity": room}}
            node["spec"] = {"taints": [{"key": "unreal", "effect": "NoSchedule"}]}
            cluster.kubectl("create", "--filename=-", stdin=json.dumps({"apiVersion": "v1", "kind": "Node"} | node))
        placed = {"nodeSelector": {"pool": namespace.name}, "tolerations": [{"operator": "Exists"}]}
        replicas = 2 if zones[0] else 4
        namespace.apply(gateway(deployment=placed | {"replicas": replicas}))

        def chosen() -> list[str]:
            found = [pod.manifest["spec"].get("nodeName") for pod in namespace.pods()]
            return found if len(found) == replicas and all(found) else []

        assert len({nodes[name] or name for name in wait_for(chosen, "the pods to be placed")}) == replicas
    finally:
        cluster.kubectl("delete", "nodes", *nodes, "--ignore-not-found")
