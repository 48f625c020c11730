"""The Helm chart: what it renders, what it refuses, and what it lets each identity do."""

import json
import shutil
import subprocess

import pytest
import yaml

from testcluster import Cluster, CommandError, Namespace, wait_for
from testcluster.cluster import OPERATOR, OPERATOR_USER, SYSTEM_NAMESPACE
from testcluster.layout import CHART

KINDS = ("gateways", "providers", "routes", "functions", "projects", "gatewaykeys", "releases")
CRDS = {f"{kind}.penstock.dev" for kind in KINDS}


def render(cluster: Cluster, *settings: str) -> list[dict]:
    text = cluster.helm("template", "penstock", str(CHART), *(f"--set={setting}" for setting in settings))
    return [document for document in yaml.safe_load_all(text) if document]


def of_kind(documents: list[dict], kind: str) -> dict[str, dict]:
    return {document["metadata"]["name"]: document for document in documents if document["kind"] == kind}


def operator_pod(documents: list[dict]) -> dict:
    return of_kind(documents, "Deployment")[OPERATOR]["spec"]["template"]


def can(namespace: Namespace, user: str, verb: str, resource: str) -> bool:
    resource, _, subresource = resource.partition("/")
    try:
        namespace.kubectl("auth", "can-i", verb, resource, f"--subresource={subresource}", f"--as={user}")
    except CommandError as error:
        # A misspelt resource also gets "no", after a warning.
        if "doesn't have a resource type" in str(error) or "no" not in str(error).splitlines():
            raise
        return False
    return True


def test_the_chart_passes_strict_lint(cluster):
    assert "0 chart(s) failed" in cluster.helm("lint", "--strict", str(CHART), "--set=podMonitor.enabled=true")


def test_two_renderings_are_the_same(cluster):
    assert render(cluster, "podMonitor.enabled=true") == render(cluster, "podMonitor.enabled=true")


def test_the_default_image_has_the_binarys_version(cluster):
    version = subprocess.check_output([cluster.layout.bin / "penstock", "--version"], text=True).split()[-1]
    assert operator_pod(render(cluster))["spec"]["containers"][0]["image"] == f"penstock:{version}"


def test_the_proxies_get_the_operators_image(cluster):
    pod = operator_pod(render(cluster, "image.repository=example.com/penstock", "image.tag=v9"))
    (container,) = pod["spec"]["containers"]
    assert container["image"] == "example.com/penstock:v9"
    assert container["args"] == ["operator", "--proxy-image", "example.com/penstock:v9"]


def test_a_private_registrys_settings_reach_the_operator_and_its_proxies(cluster):
    digest = f"sha256:{'a' * 64}"
    settings = (f"image.digest={digest}", "image.tag=v9", "image.pullPolicy=Always", "imagePullSecrets[0].name=pull")
    (container,) = operator_pod(render(cluster, *settings))["spec"]["containers"]
    assert container["image"] == f"penstock:v9@{digest}"
    assert container["args"][2:] == [
        container["image"],
        "--proxy-image-pull-policy=Always",
        "--proxy-image-pull-secret=pull",
    ]


def test_pod_labels_are_added_and_cannot_break_the_selector(cluster):
    labels = operator_pod(render(cluster, "podLabels.team=platform", r"podLabels.app\.kubernetes\.io/name=other"))
    assert labels["metadata"]["labels"].items() >= {("team", "platform"), ("app.kubernetes.io/name", OPERATOR)}


def test_it_can_be_another_charts_optional_dependency(cluster, tmp_path):
    shutil.copytree(CHART, tmp_path / "charts" / "penstock")
    dependency = {"name": "penstock", "version": "*", "condition": "penstock.enabled"}
    parent = {"apiVersion": "v2", "name": "platform", "version": "1.0.0", "dependencies": [dependency]}
    (tmp_path / "Chart.yaml").write_text(json.dumps(parent))
    assert OPERATOR in cluster.helm("template", str(tmp_path), "--set=penstock.enabled=true")
    assert OPERATOR not in cluster.helm("template", str(tmp_path), "--set=penstock.enabled=false")


@pytest.mark.parametrize(
    ("flags", "omitted"),
    [
        ([], False),
        (["--set=userIds=Omitted"], True),
        (["--api-versions=security.openshift.io/v1"], True),
        (["--api-versions=security.openshift.io/v1", "--set=userIds=Fixed"], False),
    ],
)
def test_user_ids_are_left_to_a_platform_that_assigns_them(cluster, flags, omitted):
    rendered = cluster.helm("template", str(CHART), "--set=crds.install=false", *flags)
    assert ("runAsUser" not in rendered, "--omit-user-ids" in rendered) == (omitted, omitted)


def test_a_namespaced_releases_monitors_keep_to_its_namespace(cluster):
    monitors = of_kind(render(cluster, "namespaced=true", "podMonitor.enabled=true"), "PodMonitor")
    assert ["namespaceSelector" in each["spec"] for each in monitors.values()] == [False, False]


@pytest.mark.parametrize(
    ("namespaced", "operator_in", "fires"),
    [(False, None, True), (False, "elsewhere", False), (True, "elsewhere", True), (True, "default", False)],
)
def test_an_alert_that_outlives_the_release_fires_for_proxies_without_an_operator(
    cluster, tmp_path, namespaced, operator_in, fires
):
    documents = render(cluster, "prometheusRule.enabled=true", "podMonitor.enabled=true", f"namespaced={namespaced}")
    rule = of_kind(documents, "PrometheusRule")["penstock-operator-absent"]
    for kept in (rule, of_kind(documents, "PodMonitor")["penstock-proxy"]):
        assert kept["metadata"]["annotations"]["helm.sh/resource-policy"] == "keep"

    series = ['penstock_snapshot_revision{namespace="default"}']
    series += [f'penstock_operator_leading{{namespace="{operator_in}"}}'] if operator_in else []
    expected = {"expr": 'count(ALERTS{alertstate="firing"})', "eval_time": "6m", "exp_samples": [{"value": 1}] * fires}
    case = {"input_series": [{"series": each, "values": "1x10"} for each in series], "promql_expr_test": [expected]}
    (tmp_path / "rule.yaml").write_text(yaml.safe_dump(rule["spec"]))
    (tmp_path / "test.yaml").write_text(
        yaml.safe_dump({"rule_files": ["rule.yaml"], "tests": [case | {"interval": "1m"}]})
    )
    done = subprocess.run(["promtool", "test", "rules", tmp_path / "test.yaml"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_scheduling_values_reach_the_pod(cluster):
    settings = ("nodeSelector.pool=system", "tolerations[0].key=spot", "imagePullSecrets[0].name=pull")
    spec = operator_pod(render(cluster, *settings, "priorityClassName=high"))["spec"]
    assert spec["nodeSelector"] == {"pool": "system"}
    assert spec["tolerations"] == [{"key": "spot"}]
    assert spec["imagePullSecrets"] == [{"name": "pull"}]
    assert spec["priorityClassName"] == "high"


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("replicas=0", "replicas"),
        ("image.tga=v1", "tga"),
        ("image.pullPolicy=Sometimes", "pullPolicy"),
        ("crds.install=maybe", "install"),
        ("logLevel=loud", "logLevel"),
        ("podMonitor.interval=often", "interval"),
        ("resources.limit.cpu=1", "limit"),
    ],
)
def test_a_bad_value_is_refused_by_name(cluster, setting, named):
    with pytest.raises(CommandError, match=rf"(?s)specifications of the schema.*{named}"):
        render(cluster, setting)


def test_crds_can_be_left_out(cluster):
    assert of_kind(render(cluster), "CustomResourceDefinition").keys() == CRDS
    assert not of_kind(render(cluster, "crds.install=false"), "CustomResourceDefinition")


def test_a_namespaced_release_has_nothing_outside_its_namespace(cluster):
    documents = render(cluster, "namespaced=true", "crds.install=false", "replicas=2")
    assert {each["kind"] for each in documents} == {"ServiceAccount", "Role", "RoleBinding", "Deployment"}
    assert {each["metadata"]["namespace"] for each in documents} == {"default"}


def test_pod_monitors_are_optional_and_fit_the_operators_pod(cluster):
    assert not of_kind(render(cluster), "PodMonitor")

    documents = render(cluster, "podMonitor.enabled=true", "podMonitor.labels.release=prometheus")
    monitors, pod = of_kind(documents, "PodMonitor"), operator_pod(documents)
    assert {name: each["metadata"]["labels"]["release"] for name, each in monitors.items()} == {
        OPERATOR: "prometheus",
        "penstock-proxy": "prometheus",
    }
    spec = monitors[OPERATOR]["spec"]
    assert spec["selector"]["matchLabels"].items() <= pod["metadata"]["labels"].items()
    assert spec["podMetricsEndpoints"][0]["port"] in [port["name"] for port in pod["spec"]["containers"][0]["ports"]]


def test_the_operator_runs_read_only_where_pod_security_is_restricted(cluster):
    with pytest.raises(CommandError, match='violates PodSecurity "restricted'):
        cluster.system.kubectl("run", "unconfined", "--image=penstock", "--dry-run=server")

    (container,) = cluster.operator().manifest["spec"]["containers"]
    assert container["securityContext"]["readOnlyRootFilesystem"]


def test_the_operator_writes_status_and_holds_more_only_to_grant_it_to_consoles(cluster, namespace):
    for crd in CRDS:
        assert can(namespace, OPERATOR_USER, "watch", crd)
        assert can(namespace, OPERATOR_USER, "patch", f"{crd}/status")
    assert [it for it in cluster.operator_writes() if it.resource in KINDS] == []

    def verbs(*settings):
        rules = of_kind(render(cluster, *settings), "ClusterRole")[OPERATOR]["rules"]
        return {verb for rule in rules if set(rule["resources"]) & set(KINDS) for verb in rule["verbs"]}

    assert verbs("allowConsoleManage=false") <= {"get", "list", "watch"}
    assert verbs() - verbs("allowConsoleManage=false") == {"create", "patch", "delete"}


def test_the_operator_has_no_rights_beyond_its_job(namespace):
    assert can(namespace, OPERATOR_USER, "create", "deployments.apps")
    beyond = [
        ("create", "pods"),
        ("delete", "pods"),
        ("create", "pods/exec"),
        ("create", "serviceaccounts/token"),
        ("impersonate", "serviceaccounts"),
        ("deletecollection", "secrets"),
        ("escalate", "roles"),
        ("bind", "roles"),
        ("bind", "clusterroles"),
        ("create", "clusterrolebindings"),
        ("patch", "customresourcedefinitions"),
        ("delete", "namespaces"),
        ("list", "nodes"),
    ]
    assert not [right for right in beyond if can(namespace, OPERATOR_USER, *right)]


@pytest.mark.parametrize(("role", "writes"), [("view", False), ("edit", False), ("admin", True)])
def test_every_built_in_role_reads_and_only_admin_writes(namespace, role, writes):
    namespace.kubectl("create", "rolebinding", role, f"--clusterrole={role}", "--user=ada")
    wait_for(lambda: all(can(namespace, "ada", "list", crd) for crd in CRDS), f"{role} to read every kind")

    assert {can(namespace, "ada", verb, crd) for verb in ("create", "patch", "delete") for crd in CRDS} == {writes}
    assert not can(namespace, "ada", "patch", "routes.penstock.dev/status")


def test_uninstalling_keeps_the_crds_and_what_users_wrote(cluster, namespace):
    namespace.apply(
        {
            "apiVersion": "penstock.dev/v1alpha1",
            "kind": "Provider",
            "metadata": {"name": "kept"},
            "spec": {"type": "Mock"},
        }
    )
    try:
        cluster.helm("uninstall", "penstock", "--namespace", SYSTEM_NAMESPACE)
        wait_for(lambda: not cluster.system.pods(), "the operator's Pod to go", timeout=60)

        crds = [crd["metadata"] for crd in cluster.system.items("customresourcedefinitions")]
        assert {crd["name"] for crd in crds if "deletionTimestamp" not in crd} == CRDS
        assert namespace.get("providers.penstock.dev", "kept")
    finally:
        cluster.install_chart()


def test_rules_and_dashboard_are_rendered_as_their_files_have_them(cluster):
    assert not of_kind(render(cluster), "PrometheusRule")
    documents = render(cluster, "prometheusRule.enabled=true", "dashboard.enabled=true")
    rules, dashboard = (
        of_kind(documents, "PrometheusRule")["penstock"],
        of_kind(documents, "ConfigMap")["penstock-dashboard"],
    )
    assert rules["spec"] == yaml.safe_load((CHART / "files/rules.yaml").read_text())
    assert yaml.safe_load(dashboard["data"]["penstock.json"]) == yaml.safe_load(
        (CHART / "files/dashboard.json").read_text()
    )
    assert dashboard["metadata"]["labels"]["grafana_dashboard"] == "1"
