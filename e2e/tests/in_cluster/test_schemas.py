"""The CRDs, and their agreement with `penstock validate`."""

import json
import subprocess

import pytest

from testcluster import CommandError
from testcluster.layout import REPOSITORY

from .manifests import gateway, key, mock, release, resource, route
from .observing import name_of, serve

TARGETS = [{"provider": "mock"}]
VARIANTS = [{"name": "a", "provider": "mock"}]

# Each with a word that both refusals must hold.
REFUSED = {
    "misspelt field": (route(stratgy="Single"), "stratgy"),
    "misspelt field in a list": (route(targets=[{"provider": "mock", "wieght": 1}]), "wieght"),
    "text for a list": (route(models="chat"), "spec.models"),
    "text for a number": (gateway("other", deployment={"replicas": "2"}), "spec.deployment.replicas"),
    "fraction for a whole number": (route(retry={"maxRetries": 1.5}), "spec.retry.maxRetries"),
    "number for text": (mock("other", headers={"x-team": 1}), "spec.headers.x-team"),
    "missing field": (resource("Release", "r1"), "spec.state"),
    "unknown choice": (release("r1", 1, "active"), "spec.state"),
    "below the minimum": (release("r1", -1, "Active"), "spec.sequence"),
    "above the maximum": (route(retry={"maxRetries": 11}), "spec.retry.maxRetries"),
    "empty list": (route(models=[]), "spec.models"),
    "long text": (route(models=["m" * 257]), "spec.models[0]"),
    "duration without a unit": (mock("other", timeout="30"), "spec.timeout"),
    "quantity": (gateway("other", policy={"maxRequestSize": "1MB"}), "spec.policy.maxRequestSize"),
    "hash": (key(tokenSha256="abc"), "spec.tokenSha256"),
    "name": (route("Chat"), "metadata.name"),
    "gateway name": (gateway("a.b"), "the Service takes the Gateway's name"),
    "targets and steps": (route(steps=[{"targets": TARGETS}]), "exactly one of targets and steps"),
    "empty target": (route(targets=[{"weight": 1}]), "set provider, model or both"),
    "empty function": (resource("Function", "task"), "exactly one of models"),
    "variants alone": (resource("Function", "task", variants=VARIANTS), "go together"),
    "two tokens": (key(secretName="a", tokenRef={"name": "b"}), "at most one of secretName"),
    "http without an address": (mock("other", type="HTTP"), "set baseUrl"),
    "two places for a credential": (mock("other", auth={"header": "a", "queryParam": "b"}), "not both"),
}

ACCEPTED = {
    "null for an optional field": route(strategy=None),
    "longest text in characters": route(models=["é" * 256]),
    "number for a quantity": gateway("other", policy={"maxRequestSize": 1024}),
    "free parameters": resource(
        "Function", "task", strategy="Experiment", variants=[VARIANTS[0] | {"params": {"thinking": {"any": [1]}}}]
    ),
}


@pytest.fixture
def validate(cluster, tmp_path):
    def run(text: str) -> subprocess.CompletedProcess[str]:
        (tmp_path / "given.yaml").write_text(text)
        command = [cluster.layout.bin / "penstock", "validate", "-f", tmp_path / "given.yaml"]
        return subprocess.run(command, capture_output=True, text=True, timeout=60)

    return run


def admit(cluster, manifest: dict) -> str:
    return cluster.kubectl("create", "--dry-run=server", "--output=name", "--filename=-", stdin=json.dumps(manifest))


def with_its_references(manifest: dict) -> str:
    return json.dumps({"apiVersion": "v1", "kind": "List", "items": [gateway(), mock(), manifest]})


@pytest.mark.parametrize(("manifest", "named"), REFUSED.values(), ids=REFUSED)
def test_the_api_server_and_validate_refuse_alike(cluster, validate, manifest, named):
    with pytest.raises(CommandError) as refusal:
        admit(cluster, manifest)
    assert named in str(refusal.value)
    checked = validate(with_its_references(manifest))
    assert checked.returncode == 1
    for part in ("given.yaml", f"{manifest['kind']}/{manifest['metadata']['name']}", named):
        assert part in checked.stdout


@pytest.mark.parametrize("manifest", ACCEPTED.values(), ids=ACCEPTED)
def test_the_api_server_and_validate_accept_alike(cluster, validate, manifest):
    assert admit(cluster, manifest).replace(".penstock.dev", "").strip() == name_of(manifest)
    checked = validate(with_its_references(manifest))
    assert checked.returncode == 0, checked.stdout


def test_what_kubectl_prints_validates(namespace, validate):
    task = resource("Function", "task", targets=TARGETS)
    serve(namespace, gateway(), mock(), route(), task, key(), release("r1", 1, "Active"))
    for output in ("yaml", "json"):
        checked = validate(namespace.kubectl("get", "penstock", f"--output={output}", "--show-managed-fields"))
        assert (checked.returncode, checked.stdout) == (0, "6 resources, all valid\n")


def test_the_plain_crds_apply_and_are_the_charts(cluster):
    applied = cluster.kubectl("apply", "--dry-run=server", "--output=json", "--filename", str(REPOSITORY / "crds"))
    plain = {each["metadata"]["name"]: each["spec"] for each in json.loads(applied)["items"]}
    assert len(plain) == 7
    assert plain == {name: cluster.system.get("crd", name)["spec"] for name in plain}


def test_kubectl_explains_a_field(cluster):
    assert "Its share of requests" in cluster.kubectl("explain", "route.spec.targets.weight")


def test_nothing_depends_on_a_webhook(cluster):
    assert cluster.system.items("validatingwebhookconfigurations,mutatingwebhookconfigurations") == []
    assert {each["spec"]["conversion"]["strategy"] for each in cluster.system.items("crd")} == {"None"}
