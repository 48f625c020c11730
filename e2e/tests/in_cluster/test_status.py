"""Statuses and Events say what is so, and are written only when that changes."""

import json
import os
import signal

from testcluster import condition, wait_for
from testcluster.daemon import Daemon

from .manifests import gateway, key, mock, release, resource, route, secret
from .observing import ask, events, name_of, provoke_passes, proxies, proxy, reaches, serve


def test_a_status_starts_unobserved_and_the_spec_stays_as_written(namespace):
    written = [
        resource("Gateway", "penstock"),
        resource("Provider", "mock", type="Mock"),
        route(),
        resource("Function", "task", strategy="Experiment", variants=[{"name": "a", "provider": "mock"}]),
        key(),
        resource("Release", "r1", state="Active"),
    ]
    text = "".join(f"---\n{json.dumps(each)}\n" for each in written)
    unseen = namespace.kubectl("create", "--filename=-", "--dry-run=server", "--output=jsonpath={.status}", stdin=text)
    assert unseen == '{"observedGeneration":-1}' * len(written)

    serve(namespace, *written)
    stored = {name_of(each): each for each in namespace.items("penstock")}
    for each in written:
        live = stored[name_of(each)]
        assert live["spec"] == each["spec"]
        assert live["metadata"]["generation"] == live["status"]["observedGeneration"] == 1


def test_a_change_is_reconciling_until_the_proxy_reports_it(namespace):
    namespace.apply(gateway(deployment={"replicas": 0}), mock(), route())
    assert condition(reaches(namespace, "NoProxyReady", "route/chat"), "Reconciling")["status"] == "True"
    serve(namespace, gateway(deployment={"replicas": 1}))
    pod = proxy(namespace)

    process = Daemon(namespace.layout.pod_pids / pod.manifest["metadata"]["uid"]).pid()
    os.kill(process, signal.SIGSTOP)
    try:
        namespace.apply(route(to="v2"))
        waiting = wait_for(
            lambda: (it := namespace.get("route", "chat"))["status"]["observedGeneration"] == 2 and it, "the edit"
        )
    finally:
        os.kill(process, signal.SIGCONT)
    assert {each["type"]: each["status"] for each in waiting["status"]["conditions"]} == {
        "Ready": "False",
        "Reconciling": "True",
    }
    reaches(namespace, "Serving", "route/chat")
    assert ask(pod) == "v2"


def test_ready_means_that_every_proxy_serves_the_edit(namespace):
    serve(namespace, gateway(deployment={"replicas": 3}), mock())
    pods = proxies(namespace, 3)
    for version in ("v1", "v2", "v3"):
        serve(namespace, route(to=version))
        assert [ask(pod) for pod in pods] == [version] * 3


def test_a_status_that_someone_overwrote_is_put_right(namespace):
    namespace.apply(route())
    reaches(namespace, "MissingReference", "route/chat")
    namespace.kubectl("patch", "route/chat", "--subresource=status", "--type=merge", '--patch={"status": null}')
    assert condition(reaches(namespace, "MissingReference", "route/chat"), "Reconciling")["status"] == "True"


def test_events_tell_of_results_and_not_of_the_steps_between(namespace):
    namespace.apply(gateway(releasePolicy="Gated"), mock(), route())
    reaches(namespace, "ReleaseGate", "route/chat")
    serve(namespace, release("r1", 1, "Active", description="Open the shop", author="ada", changeRef="change 7"))

    def told() -> bool:
        assert [each[:2] for each in events(namespace, "Route", "chat")] == [
            ("Normal", "ReleaseGate"),
            ("Normal", "Serving"),
        ]
        return any("Open the shop, by ada, change 7" in each[2] for each in events(namespace, "Release", "r1"))

    wait_for(told, "the Events")


def test_an_idle_operator_and_a_restarted_one_write_nothing(cluster, namespace):
    # The API server stores these in another form than they are written in.
    deployment = {"resources": {"requests": {"cpu": "0.1"}, "limits": {"cpu": 1}}, "httpsProxy": "http://127.0.0.1:9"}
    serve(
        namespace,
        gateway(releasePolicy="Gated", deployment=deployment),
        secret("vendor", MOCK_API_KEY="a-credential"),
        mock(credentialRef={"name": "vendor"}),
        route(),
        key(),
        release("r1", 1, "Active"),
    )
    serve(namespace, release("r1", 1, "Published"))
    namespace.apply(route("held"), route("broken", models=["chat"]))
    reaches(namespace, "ReleaseGate", "route/held")
    reaches(namespace, "Conflict", "route/broken")
    wait_for(lambda: events(namespace, "Route", "held") and events(namespace, "Route", "broken"), "the last Events")

    provoke_passes(cluster, namespace, "settling")
    writes = len(cluster.operator_writes(namespace.name))
    provoke_passes(cluster, namespace, "idle")
    assert cluster.operator_writes(namespace.name)[writes:] == []

    cluster.stop_operator()
    cluster.start_operator()
    provoke_passes(cluster, namespace, "restarted")
    assert cluster.operator_writes(namespace.name)[writes:] == []
