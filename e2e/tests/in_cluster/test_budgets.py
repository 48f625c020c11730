"""Limits across a Gateway's pods, and what the operator makes of them."""

import json

from redis_server import PASSWORD
from testcluster import wait_for

from .manifests import gateway, key, mock, resource, route, secret
from .observing import (
    ask,
    comes_to,
    events,
    message,
    provoke_passes,
    proxies,
    proxy,
    reaches,
    send,
    serve,
    snapshot,
    traffic,
)

A_DOLLAR = mock(models=[{"name": "v1", "price": {"perRequest": "1"}}])
REDIS = {"urlRef": {"name": "services"}}


def team(amount: str, revokes: bool = False) -> dict:
    limits = {"costPerMonth": amount, "alertAt": [50]}
    return resource("Project", "team", limits=limits, revokeKeysOnBreach=revokes)


def alerts(namespace) -> list[str]:
    return sorted(said for _, reason, said in events(namespace, "Project", "team") if reason == "BudgetAlert")


def test_the_gateway_warns_while_its_limits_are_not_shared(namespace, redis):
    serve(namespace, gateway(), mock(), route())
    namespace.apply(key(limits={"requestsPerMinute": 5}))
    warned = message(reaches(namespace, "ServingWithWarnings", "gateway/penstock"))
    assert "spec.redis: is not set, so each proxy applies limits alone, and forgets spend" in warned
    namespace.apply(gateway(redis=REDIS))
    assert "spec.redis.urlRef" in message(reaches(namespace, "MissingReference", "gateway/penstock"))
    namespace.apply(secret("services", REDIS_URL=redis.url))
    reaches(namespace, "Serving", "gateway/penstock")
    wait_for(lambda: redis.client.dbsize(), "the proxy to use Redis")

    redis.kill()
    assert "limits are not shared" in message(reaches(namespace, "ServingWithWarnings", "gateway/penstock"))
    assert ask(proxy(namespace), token=namespace.secret("app")["token"]) == "v1"
    redis.start()
    reaches(namespace, "Serving", "gateway/penstock")
    shown = [namespace.items("penstock,events,configmaps,deployments"), snapshot(namespace), namespace.logs()]
    assert PASSWORD not in json.dumps(shown)


def test_pods_share_a_budget_and_its_alert_is_raised_once_and_then_nothing_is_written(
    cluster, namespace, redis, provider
):
    serve(
        namespace,
        secret("services", REDIS_URL=redis.url, WEBHOOK_URL=f"{provider.url}/the-secret-part"),
        gateway(policy={}, redis=REDIS, alerts=REDIS, deployment={"replicas": 2}),
        *(A_DOLLAR, route(), team("4"), key(project="team")),
    )
    pods, token = proxies(namespace, 2), namespace.secret("app")["token"]
    assert [ask(pods[turn % 2], token=token) for turn in range(4)] == ["v1"] * 4
    for pod in pods:
        comes_to(402, pod, token=token)
    wait_for(lambda: alerts(namespace) and provider.requests, "the Event and the post")
    reaches(namespace, "Serving", "gateway/penstock")

    provoke_passes(cluster, namespace, "settling")
    writes = len(cluster.operator_writes(namespace.name))
    cluster.stop_operator()
    cluster.start_operator()
    provoke_passes(cluster, namespace, "restarted")
    # Three heartbeats of each pod, during which the operator asks them more than once.
    calls = redis.client.info("commandstats")["cmdstat_evalsha"]["calls"]
    wait_for(lambda: redis.client.info("commandstats")["cmdstat_evalsha"]["calls"] >= calls + 6, "an idle while")
    assert cluster.operator_writes(namespace.name)[writes:] == []

    said = "project team has used 50% of its costPerMonth of $4"
    assert alerts(namespace) == [said]
    assert [each.json["text"] for each in provider.requests] == [f"Penstock {namespace.name}/penstock: {said}"]
    assert sum("penstock_budget_alerts_total{" in send(pod, 4002, "/metrics").text for pod in pods) == 1
    shown = [namespace.items("penstock,events"), snapshot(namespace), namespace.logs(), cluster.system.logs()]
    assert "the-secret-part" not in json.dumps(shown)


def test_a_breach_revokes_keys_and_both_edits_undo_it(cluster, namespace):
    namespace.apply(gateway(policy={}))
    serve(namespace, A_DOLLAR, route(), team("2", True), key(project="team"), key("second", project="team"))
    pod, (leaked, second) = proxy(namespace), (namespace.secret(name)["token"] for name in ("app", "second"))
    assert [ask(pod, token=leaked) for _ in range(2)] == ["v1", "v1"]
    revoked = reaches(namespace, "BudgetBreached", "gatewaykey/app", "gatewaykey/second")
    assert "100% of its costPerMonth of $2; to reinstate it, set spec.rotation.revision to 2" in message(revoked)
    comes_to(401, pod, token=second)
    wait_for(lambda: len(alerts(namespace)) == 2, "an Event for each percentage")

    cluster.stop_operator()
    cluster.start_operator()
    serve(namespace, team("100", True))
    assert [ask(pod, token=each) for each in (leaked, second)] == [401, 401]

    with traffic(lambda: ask(pod, token=leaked)) as thief:
        namespace.apply(key(project="team", rotation={"revision": 2, "overlap": "0s"}))
        wait_for(lambda: namespace.secret("app")["token"] != leaked, "a new token")
        comes_to("v1", pod, token=namespace.secret("app")["token"])
        reaches(namespace, "Serving", "gatewaykey/app")
    assert (set(thief), ask(pod, token=second)) == ({401}, 401)

    serve(namespace, team("100"))
    reaches(namespace, "Serving", "gatewaykey/second")
    assert ask(pod, token=second) == "v1"
