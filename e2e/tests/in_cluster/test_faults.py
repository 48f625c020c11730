"""Faults under load. The leader's death is in test_operators.py, and the API server's in test_outages.py."""

import json
import os
import signal
import threading
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection

import pytest

from providers import stream
from testcluster import wait_for
from testcluster.daemon import Daemon

from .manifests import gateway, mock, route, secret, stand_in
from .observing import ask, comes_to, head, lives, metric, proxies, proxy, serve, traffic

FIRST, REST = b'data: {"choices":[{"delta":{"content":"Hel"}}]}\n\n', b"data: [DONE]\n\n"


def process(cluster, pod):
    return Daemon(cluster.layout.pod_pids / pod.manifest["metadata"]["uid"])


@contextmanager
def frozen_operator(cluster):
    pid = process(cluster, cluster.operator()).pid()
    os.kill(pid, signal.SIGSTOP)
    try:
        yield
    finally:
        os.kill(pid, signal.SIGCONT)


@contextmanager
def service(namespace):
    """Calls the ready Pods in turn. As with a real Service, their list is a moment behind."""
    ready, turn = [], iter(range(1 << 30))

    def refresh():
        ready[:] = [pod for pod in namespace.pods() if pod.ready and not pod.terminating]

    def call():
        pods = ready.copy()
        return ask(pods[next(turn) % len(pods)], "quick")

    with traffic(refresh), traffic(call) as outcomes:
        yield outcomes


@pytest.mark.parametrize(
    "change", [{"replicas": 2, "podAnnotations": {"rolled": "yes"}}, {"replicas": 1}], ids=["rollout", "scale-down"]
)
def test_pods_leave_without_failing_a_request_or_a_stream(namespace, provider, change):
    serve(namespace, gateway(deployment={"replicas": 2}), mock(), route("quick"), secret("vendor", VENDOR_API_KEY="a"))
    serve(namespace, stand_in(provider), route(provider="vendor"))
    old, go_on = proxies(namespace, 2), threading.Event()
    provider.reply = stream(FIRST, go_on, REST)
    with ExitStack() as stack, service(namespace) as outcomes:
        replies = []
        for pod in old * 10:
            connection = stack.enter_context(closing(HTTPConnection(pod.ip, 4000, timeout=30)))
            connection.request("POST", "/v1/chat/completions", json.dumps({"model": "chat", "stream": True}))
            replies.append(connection.getresponse())
        namespace.apply(gateway(deployment=change))
        leaving = 2 if "podAnnotations" in change else 1
        wait_for(lambda: sum("stopping once" in pod.logs() for pod in old) == leaving, "Pods to be told to stop", 90)
        go_on.set()
        assert {reply.read() for reply in replies} == {FIRST + REST}
        wait_for(lambda: len(namespace.pods()) == change["replicas"], "them to end", 60)
    assert set(outcomes) == {"v1"}


def test_a_killed_proxy_comes_back_with_what_changed_and_the_other_notices_nothing(cluster, namespace):
    serve(namespace, gateway(deployment={"replicas": 2}), mock(), route())
    killed, other = proxies(namespace, 2)
    with traffic(lambda: ask(other)) as outcomes:
        process(cluster, killed).kill()
        namespace.apply(route(to="v2"))
        wait_for(lambda: lives(namespace) == {killed.name: 1, other.name: 0}, "a restart")
        proxies(namespace, 2)
        for pod in (killed, other):
            comes_to("v2", pod)
    assert set(outcomes) == {"v1", "v2"}


def test_watches_that_have_expired_are_listed_again(cluster, namespace, provider):
    serve(namespace, gateway(), secret("vendor", VENDOR_API_KEY="old"), stand_in(provider), route(provider="vendor"))
    pod, before, operator = proxy(namespace), lives(namespace), cluster.operator()
    expired = operator.logs().count("too old resource version")
    with traffic(lambda: ask(pod)) as outcomes:
        with frozen_operator(cluster):
            # The first restart ends its watches, and the second makes the server forget the changes in between.
            for changes in ([secret("vendor", VENDOR_API_KEY="new"), route(to="v2", provider="vendor")], [mock()]):
                cluster.stop_api_server()
                cluster.start_api_server()
                namespace.apply(*changes)
        comes_to("v2", pod)
        wait_for(lambda: provider.last.headers["authorization"] == "Bearer new", "the new credential")
    assert operator.logs().count("too old resource version") > expired
    assert set(outcomes) == {"v1", "v2"}
    assert lives(namespace) == before


@pytest.mark.parametrize("harm", ["deleted", "corrupted"])
def test_generated_config_maps_are_made_again(cluster, namespace, harm):
    serve(namespace, gateway(), mock(), route())
    pod, current = proxy(namespace), head(namespace)
    names = [name for part in ("routing", "keys", "state") for name in current[part]]
    good = {name: namespace.get("configmap", name) for name in names}

    def restored():
        live = {name: namespace.get("configmap", name).get("binaryData") for name in names}
        return live == {name: it["binaryData"] for name, it in good.items()} and head(namespace) == current

    with traffic(lambda: ask(pod)) as outcomes:
        if harm == "deleted":
            namespace.kubectl("delete", "configmap", "penstock-head", *names)
        else:
            # They are immutable, so this takes a bad restore while the operator looks away.
            with frozen_operator(cluster):
                bad = (it | {"binaryData": {"chunk": "AAAA"}} for it in good.values())
                namespace.kubectl("replace", "--force", "--filename=-", stdin="".join(map(json.dumps, bad)))
        wait_for(restored, "the snapshot to be whole")
        serve(namespace, gateway(deployment={"replicas": 2}))
        assert [ask(each) for each in proxies(namespace, 2)] == ["v1", "v1"]
    assert set(outcomes) == {"v1"}


def test_a_secret_that_nothing_refers_to_costs_the_operator_no_pass(cluster, namespace):
    serve(namespace, gateway(), secret("vendor", MOCK_API_KEY="a"), mock(credentialRef={"name": "vendor"}))
    operator, series = cluster.operator(), 'penstock_operator_reconciles_total{result="ok"}'
    before = metric(operator, series)
    for number in range(30):
        namespace.apply(secret("unrelated", value=str(number)))
    namespace.apply(secret("vendor", MOCK_API_KEY="b"))
    wait_for(lambda: "b" in namespace.secret("penstock-credentials").values(), "the change that matters")
    assert metric(operator, series) - before < 20
