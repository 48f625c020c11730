"""The chart's other ways to run the operator: in one namespace, and as two that elect a leader."""

import os
import signal
from datetime import datetime, timedelta

import pytest

from testcluster import CommandError, wait_for
from testcluster.cluster import OPERATOR
from testcluster.daemon import Daemon
from testcluster.layout import CHART

from .manifests import TOKEN, gated, gateway, hashed_key, key, mock, pinning, route
from .observing import ask, head, metric, proxy, reaches, serve, traffic, unwritable_head

LEADING = "penstock_operator_leading"


def operators(namespace):
    return namespace.pods(f"app.kubernetes.io/name={OPERATOR}")


@pytest.fixture
def install(cluster, namespace):
    """Puts operators for this namespace alone in the place of the cluster's."""
    where = ("penstock", "--namespace", namespace.name)

    def install(replicas):
        values = f"--set=namespaced=true,crds.install=false,replicas={replicas}"
        cluster.helm("install", *where, str(CHART), values)
        wait_for(lambda: [pod.ready for pod in operators(namespace)] == [True] * replicas, "the operators")

    cluster.stop_operator()
    try:
        yield install
        cluster.helm("uninstall", *where, "--ignore-not-found")
        wait_for(lambda: not operators(namespace), "the operators to go")
    finally:
        cluster.start_operator()


def lease(namespace):
    return namespace.get("lease", OPERATOR).get("spec", {})


def elected(namespace):
    """The leader, and the one that stands by."""

    def settled():
        pods = sorted((pod for pod in operators(namespace) if pod.ready), key=lambda pod: -metric(pod, LEADING))
        assert [metric(pod, LEADING) for pod in pods] == [1, 0]
        assert lease(namespace)["holderIdentity"] == pods[0].name
        return pods

    return wait_for(settled, "one leader of two")


def test_a_namespaced_operator_serves_its_own_namespace_within_its_role(cluster, namespace, install):
    install(1)
    cluster.system.apply(route("elsewhere"))
    try:
        serve(namespace, gateway(policy={}), mock(), route(), key())
        assert cluster.system.get("route", "elsewhere")["status"] == {"observedGeneration": -1}
    finally:
        cluster.system.kubectl("delete", "route/elsewhere")
    assert ask(proxy(namespace), token=namespace.secret("app")["token"]) == "v1"

    user = f"system:serviceaccount:{namespace.name}:{OPERATOR}"
    asked = [each for each in cluster.requests() if each.user == user]
    assert {each.namespace for each in asked} == {namespace.name}
    assert [each for each in asked if each.status == 403] == []
    with pytest.raises(CommandError, match="forbidden"):
        cluster.system.kubectl("get", "secrets", f"--as={user}")


def test_the_leader_is_killed_half_way_through_a_publish_and_nothing_fails_or_is_lost(cluster, namespace, install):
    install(2)
    old, new = ([gated(policy={}), mock(), route(to=to)] for to in ("v1", "v2"))
    serve(namespace, *old, pinning(1, old), hashed_key(), key("issued"))
    (leader, standby), pod, before = elected(namespace), proxy(namespace), head(namespace)
    issued = namespace.secret("issued")["token"]
    assert metric(standby, 'penstock_operator_reconciles_total{result="ok"}') == 0

    def routings():
        return {
            each["metadata"]["name"]
            for each in namespace.items("configmaps")
            if "-routing-" in each["metadata"]["name"]
        }

    with traffic(lambda: ask(pod, token=issued)) as outcomes:
        with unwritable_head(cluster, namespace):
            written = routings()
            namespace.apply(*new, pinning(2, new))
            wait_for(lambda: routings() - written, "the new routing to be written")
            reaches(namespace, "WriteRefused", "gateway/penstock")
            # As when its node is lost: it gives nothing up, and is not restarted.
            process = Daemon(namespace.layout.pod_pids / leader.manifest["metadata"]["uid"])
            os.kill(process.pid(), signal.SIGSTOP)
            namespace.kubectl("delete", "pod", leader.name, "--force")
            process.kill()
        assert (head(namespace), lease(namespace)["holderIdentity"], ask(pod, token=TOKEN)) == (
            before,
            leader.name,
            "v1",
        )
        namespace.kubectl("delete", "gatewaykey/app")
        reaches(namespace, "Serving", "gateway/penstock", "release/r2", "route/chat")

    assert outcomes == sorted(outcomes, key=str)
    assert set(outcomes) == {"v1", "v2"}
    assert ask(pod, token=TOKEN) == 401
    assert elected(namespace)[0].name != leader.name
    serve(namespace, pinning(3, old))
    assert ask(pod, token=issued) == "v1"


def test_a_leader_that_stops_hands_over_before_its_lease_would_run_out(namespace, install):
    install(2)
    leader, standby = elected(namespace)
    namespace.kubectl("annotate", "pod", leader.name, "controller.kubernetes.io/pod-deletion-cost=-1")
    first = lease(namespace)
    namespace.kubectl("scale", "deployment", OPERATOR, "--replicas=1")
    second = wait_for(lambda: (it := lease(namespace)).get("holderIdentity") == standby.name and it, "the handover")
    end = datetime.fromisoformat(first["renewTime"]) + timedelta(seconds=first["leaseDurationSeconds"])
    assert datetime.fromisoformat(second["acquireTime"]) < end

    namespace.apply(route())
    reaches(namespace, "MissingReference", "route/chat")
