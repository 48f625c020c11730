"""`deployment.patch` and `deployment.servicePatch`."""

import json

from management.site import Caller

from testcluster import wait_for

from .manifests import TOKEN, gateway, hashed_key, mock, route
from .observing import ask, lives, message, proxy, reaches, serve

POD_PATCH = {
    "securityContext": {"runAsUser": None, "runAsGroup": 1234},
    "hostAliases": [{"ip": "192.0.2.1", "hostnames": ["vendor.internal"]}],
    "topologySpreadConstraints": [{"topologyKey": "topology.kubernetes.io/zone", "maxSkew": 3}],
    "tolerations": [{"key": "patched", "operator": "Exists"}],
    "imagePullSecrets": [{"name": "second"}],
    "volumes": [
        {"name": "scratch", "emptyDir": {}},
        {"name": "data", "$retainKeys": ["name", "persistentVolumeClaim"], "persistentVolumeClaim": {"claimName": "c"}},
    ],
    "containers": [
        {
            "name": "proxy",
            "env": [{"name": "A", "value": "changed"}, {"name": "B", "$patch": "delete"}, {"name": "C", "value": "3"}],
            "ports": [{"containerPort": 4000, "hostPort": 8080}],
            "volumeMounts": [{"name": "scratch", "mountPath": "/scratch"}],
            "resources": {"$patch": "replace", "limits": {"cpu": "2"}},
            "livenessProbe": None,
        },
        {"name": "agent", "image": "agent:1"},
    ],
}
PATCH = {"metadata": {"labels": {"patched": "yes"}}, "spec": {"minReadySeconds": 7, "template": {"spec": POD_PATCH}}}
SERVICE_PATCH = {"spec": {"sessionAffinity": "ClientIP", "ports": [{"port": 4001, "$patch": "delete"}]}}


def in_pod(**fields) -> dict:
    return {"spec": {"template": {"spec": fields}}}


def comparable(value):
    """Without the order of lists, and without what differs between any two versions of an object."""
    if isinstance(value, list):
        return sorted((comparable(item) for item in value), key=lambda item: json.dumps(item, sort_keys=True))
    if isinstance(value, dict):
        volatile = ("annotations", "generation", "resourceVersion", "status")
        return {name: comparable(field) for name, field in value.items() if name not in volatile}
    return value


def test_a_patch_has_the_effect_that_the_api_servers_own_strategic_merge_has(namespace):
    def objects(**patches) -> list:
        plain = {"replicas": 0, "imagePullSecrets": ["first"], "tolerations": [{"key": "plain", "operator": "Exists"}]}
        plain["env"] = [{"name": "A", "value": "1"}, {"name": "B", "value": "2"}]
        # Unlike `kubectl apply` without it, server-side apply stores a null.
        namespace.kubectl(
            "apply", "--server-side", "--filename=-", stdin=json.dumps(gateway(deployment=plain | patches))
        )
        reaches(namespace, "NoProxyReady", "gateway/penstock")
        return [comparable(namespace.get(kind, "penstock")) for kind in ("deployment", "service")]

    def by_the_server(kind: str, patch: dict):
        options = [f"--patch={json.dumps(patch)}", "--dry-run=server", "--output=json"]
        return comparable(json.loads(namespace.kubectl("patch", kind, "penstock", *options)))

    unpatched = objects()
    expected = [by_the_server("deployment", PATCH), by_the_server("service", SERVICE_PATCH)]
    assert expected != unpatched
    assert objects(patch=PATCH, servicePatch=SERVICE_PATCH) == expected
    assert objects() == unpatched


def test_a_patch_that_does_not_apply_is_named_and_the_pods_go_on(namespace):
    serve(namespace, gateway(), mock(), route())
    pod, before = proxy(namespace), lives(namespace)
    mistakes = [
        ("InvalidSpec", {"patch": {"spec": {"selector": {"matchLabels": {"a": "b"}}}}}, "patch.spec.selector"),
        ("InvalidSpec", {"patch": in_pod(priorityClass="high")}, "patch.spec.template.spec.priorityClass"),
        ("WriteRefused", {"patch": in_pod(dnsPolicy="Sometimes")}, "spec.template.spec.dnsPolicy"),
        ("WriteRefused", {"servicePatch": {"spec": {"sessionAffinity": "Sticky"}}}, "spec.sessionAffinity"),
    ]
    for turn, (reason, deployment, named) in enumerate(mistakes):
        namespace.apply(gateway(deployment=deployment))
        assert named in message(reaches(namespace, reason, "gateway/penstock"))
        serve(namespace, route(to=f"turn-{turn}"))
        assert (ask(pod), lives(namespace)) == (f"turn-{turn}", before)


def test_the_console_sets_no_patch_and_leaves_one_exactly_as_it_is(namespace):
    deployment = {"patch": in_pod(securityContext={"fsGroup": None})}
    managed = gateway(policy={}, console={"manage": True}, deployment=deployment)
    managed["metadata"]["annotations"] = {"penstock.dev/console": "edit"}
    namespace.kubectl("create", "--filename=-", stdin=json.dumps(managed))
    serve(namespace, hashed_key(role="Owner"), mock())
    owner = Caller(proxy(namespace).url(4001), TOKEN)

    for field in ("patch", "servicePatch"):
        wanted = gateway(policy={}, deployment=deployment | {field: {"metadata": {"labels": {"from": "console"}}}})
        assert owner.refused("POST", "/api/v1/config/deploy", wanted, saying="only a Gateway's policy")[0] == 403

    owner.ok("POST", "/api/v1/config/deploy", gateway(policy={"defaultProvider": "mock"}))
    wait_for(lambda: namespace.get("gateway", "penstock")["spec"]["policy"], "the new policy")
    assert namespace.get("gateway", "penstock")["spec"]["deployment"] == deployment
