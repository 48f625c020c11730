"""The fields of a Gateway's `deployment`."""

from testcluster import wait_for

from .manifests import TOKEN, gateway, hashed_key, mock, resource, route
from .observing import ask, children, comes_to, message, proxies, proxy, reaches, serve

SAFE_TO_EVICT = "cluster-autoscaler.kubernetes.io/safe-to-evict"
ANY_POD_ON_THE_NODE = {"topologyKey": "kubernetes.io/hostname", "labelSelector": {}}
EVERY_FIELD = {
    "replicas": 0,
    "image": "penstock:another",
    "imagePullSecrets": ["pull"],
    "resources": {"requests": {"cpu": "250m"}, "limits": {"memory": "1Gi"}},
    "serviceType": "NodePort",
    "serviceAnnotations": {"example.com/on": "service"},
    "serviceAccountAnnotations": {"example.com/on": "account"},
    "podLabels": {"team": "shop"},
    "podAnnotations": {"example.com/on": "pod"},
    "nodeSelector": {"pool": "edge"},
    "tolerations": [{"key": "spot", "operator": "Exists", "effect": "NoExecute", "tolerationSeconds": 5}],
    "drainTimeout": "1h",
    "httpsProxy": "http://127.0.0.1:9",
    "noProxy": ["localhost", "127.0.0.0/8"],
    "commonLabels": {"cost-centre": "42"},
    "affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [ANY_POD_ON_THE_NODE]}},
    "priorityClassName": "high",
    "env": [
        {"name": "TZ", "value": "UTC"},
        {"name": "TOKEN", "valueFrom": {"secretKeyRef": {"name": "a", "key": "b"}}},
    ],
    "logLevel": "debug",
    "idleTimeout": "620s",
    "shutdownDelay": "30s",
}
# These have tests of their own.
OTHER_FIELDS = {"serviceAccountName", "patch", "servicePatch"}


def effects(namespace, deployment: dict) -> dict:
    """What the children say, under the names of the Gateway's fields. The gate is closed, and must not matter."""
    namespace.apply(resource("Gateway", "penstock", deployment=deployment))
    reaches(namespace, "NoProxyReady", "gateway/penstock")
    made = children(namespace)
    template = made["deployment/penstock"]["spec"]["template"]
    pod, (container,) = template["spec"], template["spec"]["containers"]
    environment = {each["name"]: each.get("value") for each in container.get("env", [])}
    flags = dict(zip(container["args"][1::2], container["args"][2::2], strict=True))
    drain = flags["--drain-timeout"]
    stopping = (drain, flags.get("--shutdown-delay", "5s"))
    assert pod["terminationGracePeriodSeconds"] > sum(int(each.removesuffix("s")) for each in stopping)

    def added(child: dict, field: str) -> dict:
        marks = child["metadata"].get(field, {}).items()
        return {name: value for name, value in marks if "penstock" not in name + value and name != SAFE_TO_EVICT}

    # The snapshot before the current one keeps the labels that it had.
    current = [each for name, each in made.items() if each["kind"] != "ConfigMap" or name.endswith("-head")]
    common = added(made["role/penstock"], "labels")
    assert [added(each, "labels") for each in current] == [common] * len(current)
    assert common.items() <= added(template, "labels").items()

    return {
        "replicas": made["deployment/penstock"]["spec"]["replicas"],
        "image": container["image"],
        "imagePullSecrets": [each["name"] for each in pod.get("imagePullSecrets", [])],
        "resources": container["resources"],
        "serviceType": made["service/penstock"]["spec"]["type"],
        "serviceAnnotations": added(made["service/penstock"], "annotations"),
        "serviceAccountAnnotations": added(made["serviceaccount/penstock"], "annotations"),
        "podLabels": dict(added(template, "labels").items() - common.items()),
        "podAnnotations": added(template, "annotations"),
        "nodeSelector": pod.get("nodeSelector"),
        "tolerations": pod.get("tolerations"),
        "drainTimeout": drain,
        "httpsProxy": environment.get("HTTPS_PROXY"),
        "noProxy": environment.get("NO_PROXY", "").split(","),
        "commonLabels": common,
        "affinity": pod["affinity"],
        "priorityClassName": pod.get("priorityClassName"),
        "env": [
            each for each in container.get("env", []) if each["name"] not in ("HTTPS_PROXY", "NO_PROXY", "RUST_LOG")
        ],
        "logLevel": environment.get("RUST_LOG"),
        "idleTimeout": flags.get("--idle-timeout"),
        "shutdownDelay": flags.get("--shutdown-delay"),
    }


def test_every_field_has_its_effect_and_loses_it_when_removed(namespace):
    schema = namespace.get("crd", "gateways.penstock.dev")["spec"]["versions"][0]["schema"]["openAPIV3Schema"]
    assert set(EVERY_FIELD) | OTHER_FIELDS == set(
        schema["properties"]["spec"]["properties"]["deployment"]["properties"]
    )

    defaults = effects(namespace, {"replicas": 0})
    assert (defaults["serviceType"], defaults["drainTimeout"]) == ("ClusterIP", "600s")
    assert defaults["resources"] == {"requests": {"cpu": "100m", "memory": "64Mi"}}
    assert effects(namespace, EVERY_FIELD) == EVERY_FIELD | {"drainTimeout": "3600s"}
    assert effects(namespace, {"replicas": 0}) == defaults


def test_replicas_belong_to_the_autoscaler_unless_the_gateway_sets_them(namespace):
    def replicas() -> int:
        return namespace.get("deployment", "penstock")["spec"]["replicas"]

    serve(namespace, gateway())
    namespace.kubectl("scale", "deployment/penstock", "--replicas=2")
    proxies(namespace, 2)
    serve(namespace, gateway(deployment={"podLabels": {"edited": "yes"}}))
    assert replicas() == 2

    serve(namespace, gateway(deployment={"replicas": 1}))
    assert replicas() == 1
    namespace.kubectl("scale", "deployment/penstock", "--replicas=2")
    wait_for(lambda: replicas() == 1, "the Gateway's own count")


def test_a_deployment_that_the_api_server_refuses_is_reported_and_changes_still_flow(namespace):
    serve(namespace, gateway(), mock())
    namespace.apply(gateway(deployment={"podLabels": {"team": "not a label"}}))
    said = message(reaches(namespace, "WriteRefused", "gateway/penstock"))
    assert "not a label" in said
    assert "revocations" not in said
    serve(namespace, route())
    assert ask(proxy(namespace)) == "v1"
    serve(namespace, gateway())


def test_a_gateway_is_not_ready_until_its_rollout_ends_and_nothing_else_notices(namespace):
    serve(namespace, gateway(), mock(), route())
    old, untouched = proxy(namespace), namespace.get("provider", "mock")
    # The test cluster pulls no images, so a pause stands in for one that cannot be pulled.
    namespace.kubectl("rollout", "pause", "deployment/penstock")
    namespace.apply(gateway(deployment={"image": "penstock:another"}))
    reaches(namespace, "Progressing", "gateway/penstock")
    serve(namespace, route(to="v2"))
    assert ask(old) == "v2"
    reaches(namespace, "Progressing", "gateway/penstock")

    namespace.kubectl("rollout", "resume", "deployment/penstock")
    reaches(namespace, "Serving", "gateway/penstock")
    assert old.name not in [pod.name for pod in namespace.pods() if not pod.terminating]
    assert namespace.get("provider", "mock") == untouched


def test_a_proxy_with_only_a_spool_may_be_evicted_by_the_cluster_autoscaler(namespace):
    serve(namespace, gateway())
    assert proxy(namespace).manifest["metadata"]["annotations"][SAFE_TO_EVICT] == "true"


def test_a_new_workload_identity_replaces_the_pods(namespace):
    serve(namespace, gateway())
    old = proxy(namespace)
    serve(namespace, gateway(deployment={"serviceAccountAnnotations": {"eks.amazonaws.com/role-arn": "a-role"}}))
    assert proxy(namespace).name != old.name


def test_an_account_of_the_gateways_name_that_someone_else_made_is_used_and_left_alone(namespace):
    namespace.kubectl("create", "serviceaccount", "penstock")
    before = namespace.get("serviceaccount", "penstock")
    serve(namespace, gateway(deployment={"serviceAccountName": "penstock"}), mock(), route())
    assert ask(proxy(namespace)) == "v1"
    assert namespace.get("serviceaccount", "penstock") == before


def test_old_pods_hear_of_revocations_until_those_of_a_new_account_have_replaced_them(namespace):
    def bound() -> list[str]:
        return [subject["name"] for subject in namespace.get("rolebinding", "penstock")["subjects"]]

    serve(namespace, gateway(policy={}), hashed_key(), mock(), route())
    old = proxy(namespace)
    namespace.apply(gateway(policy={}, deployment={"serviceAccountName": "terraformed"}))
    wait_for(lambda: 'serviceaccount "terraformed" not found' in message(namespace.get("gateway", "penstock")), "why")
    namespace.kubectl("delete", "gatewaykey", "app")
    comes_to(401, old, token=TOKEN)

    namespace.kubectl("create", "serviceaccount", "terraformed")
    reaches(namespace, "Serving", "gateway/penstock")
    wait_for(lambda: bound() == ["terraformed"], "the old account to lose its rights")
    wait_for(lambda: not namespace.get("serviceaccount", "penstock"), "the old account to go")


def test_the_console_moves_to_a_service_of_its_own_and_back(namespace):
    def ports(console: dict) -> dict:
        namespace.apply(gateway(console=console, deployment={"replicas": 0, "serviceType": "LoadBalancer"}))
        reaches(namespace, "NoProxyReady", "gateway/penstock")
        services = {each["metadata"]["name"]: each["spec"] for each in namespace.items("services")}
        return {name: (spec["type"], [port["port"] for port in spec["ports"]]) for name, spec in services.items()}

    separate = {"penstock": ("LoadBalancer", [80]), "penstock-console": ("ClusterIP", [4001])}
    assert ports({"service": "Separate"}) == separate
    assert ports({}) == {"penstock": ("LoadBalancer", [80, 4001])}
