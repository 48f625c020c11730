"""What the operator tells of itself and of its proxies."""

import json
import re

from standalone import penstock
from testcluster import wait_for

from .manifests import gateway, mock, route
from .observing import ask, events, full_quota, lives, message, metric, proxy, reaches, says, serve


def test_a_proxy_that_cannot_read_a_snapshot_keeps_the_last_and_is_named(namespace):
    serve(namespace, gateway(), mock(), route())
    pod, before = proxy(namespace), lives(namespace)
    # Without its owner and labels the operator leaves the Role as it is. The proxy's watch of the head stays open.
    patch = '{"metadata": {"ownerReferences": null, "labels": null}, "rules": []}'
    namespace.kubectl("patch", "role/penstock", "--type=merge", f"--patch={patch}")
    reaches(namespace, "WriteRefused", "gateway/penstock")
    namespace.apply(route(to="v2"))

    said = message(reaches(namespace, "ProxyBehind", "gateway/penstock"))
    assert pod.name in said
    assert "forbidden" in said
    assert "with the newest keys" in said
    wait_for(lambda: ("Warning", "ProxyBehind", said) in events(namespace, "Gateway", "penstock"), "the Event")
    reaches(namespace, "Propagating", "route/chat")
    assert ask(pod) == "v1"

    namespace.kubectl("delete", "role/penstock")
    reaches(namespace, "Serving", "gateway/penstock", "route/chat")
    assert (ask(pod), lives(namespace)) == ("v2", before)


def test_the_operator_counts_and_times_its_reconciles(cluster, namespace):
    operator = cluster.operator()
    good, bad = (f'penstock_operator_reconciles_total{{result="{result}"}}' for result in ("ok", "error"))
    timed = "penstock_operator_reconcile_seconds_sum"
    before = {series: metric(operator, series) for series in (good, timed)}
    serve(namespace, gateway(), mock())
    assert [series for series, value in before.items() if metric(operator, series) <= value] == []
    assert metric(operator, "penstock_operator_leading") == 1

    failures = metric(operator, bad)
    with full_quota(namespace, "configmaps"):
        namespace.apply(route())
        reaches(namespace, "WriteRefused", "gateway/penstock")
    assert metric(operator, bad) > failures


def test_a_gateway_shows_its_address_its_ready_proxies_and_their_version(namespace):
    version = re.escape(penstock("--version").stdout.split()[-1])
    serve(namespace, gateway())
    assert re.search(rf"http://penstock\.{namespace.name}\.svc +1 +{version} +True", namespace.kubectl("get", "pgw"))

    namespace.apply(gateway(url="https://llm.example.com/", deployment={"replicas": 0}))
    status = reaches(namespace, "NoProxyReady", "gateway/penstock")["status"]
    assert (status["address"], status["readyReplicas"], status["version"]) == ("https://llm.example.com", 0, "")


def test_a_quota_that_refuses_pods_is_named(namespace):
    serve(namespace, gateway(), mock(), route())
    namespace.kubectl("create", "quota", "full", "--hard=pods=1")
    used = json.dumps({"status": {"hard": {"pods": "1"}, "used": {"pods": "1"}}})
    namespace.kubectl("patch", "quota/full", "--subresource=status", "--type=merge", f"--patch={used}")

    namespace.apply(gateway(deployment={"replicas": 2}))
    assert "exceeded quota: full" in message(reaches(namespace, "ServingWithWarnings", "gateway/penstock"))
    hurried = {"replicas": 1, "logLevel": "debug", "patch": {"spec": {"progressDeadlineSeconds": 2}}}
    namespace.apply(gateway(deployment=hurried))
    assert "exceeded quota: full" in message(reaches(namespace, "RolloutFailed", "gateway/penstock"))
    assert ask(proxy(namespace)) == "v1"


def test_a_proxy_that_a_mesh_hides_from_the_operator_names_the_annotation(namespace):
    """Like a pod under Istio's strict mTLS, this one is ready and does not answer the operator on port 4002."""
    hidden = {"name": "proxy", "command": ["sleep"], "args": ["600"], "readinessProbe": None, "livenessProbe": None}
    deployment = {
        "podAnnotations": {"sidecar.istio.io/status": "{}"},
        "patch": {"spec": {"template": {"spec": {"containers": [hidden]}}}},
    }
    namespace.kubectl("create", "--filename=-", stdin=json.dumps(gateway(deployment=deployment)))
    says(namespace, "gateway/penstock", 'traffic.sidecar.istio.io/excludeInboundPorts: "4002"')
