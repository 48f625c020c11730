"""Real statuses, judged by the shipped Lua check as Argo CD runs it, and by kstatus as Flux does."""

import json
import subprocess

import pytest
import yaml

from testcluster import tools
from testcluster.layout import REPOSITORY

from .manifests import gated, key, mock, pinning, release, resource, route
from .observing import message, name_of, reaches, serve, stalls

PATCH = REPOSITORY / "examples/argocd/argocd-cm.yaml"
KINDS = sorted(yaml.safe_load(path.read_text())["spec"]["names"]["kind"] for path in REPOSITORY.glob("crds/*.yaml"))
PROGRESSING, HEALTHY = ("Progressing", "InProgress"), ("Healthy", "Current")
HELD, STALLED = ("Suspended", "InProgress"), ("Degraded", "Failed")


def setting(kind):
    return f"resource.customizations.health.penstock.dev_{kind}"


def judge(script, resource):
    given = json.dumps({"script": script, "objects": [resource]})
    done = subprocess.run([tools.health()], input=given, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)[0]


def health(resource):
    found = judge(yaml.safe_load(PATCH.read_text())["data"][setting(resource["kind"])], resource)
    is_current = resource["status"]["observedGeneration"] == resource["metadata"]["generation"]
    assert found["message"] == (message(resource) if is_current else "Waiting for the operator")
    return found["argo"], found["kstatus"]


def healths(namespace, reason, *manifests):
    return {health(reaches(namespace, reason, name_of(each))) for each in manifests}


def test_the_patch_adds_a_check_for_every_kind_and_keeps_other_settings(namespace):
    namespace.kubectl("create", "configmap", "argocd-cm", "--from-literal=resource.customizations=theirs")
    namespace.kubectl("patch", "configmap", "argocd-cm", "--patch-file", str(PATCH))
    script = yaml.safe_load(PATCH.read_text())["data"][setting("Gateway")]
    checks = {setting(kind): script for kind in KINDS}
    assert namespace.get("configmap", "argocd-cm")["data"] == checks | {"resource.customizations": "theirs"}


def test_a_check_has_no_standard_library():
    with pytest.raises(AssertionError, match="attempt to index"):
        judge("return {status = string.upper('healthy')}", route())


def test_every_kind_is_progressing_until_it_is_served(namespace):
    written = [mock(), route(), resource("Function", "task", models=["mock-listed"]), release("r1", 1, "Active")]
    written += [resource(kind, "sample") for kind in KINDS if kind not in {"Gateway", *(it["kind"] for it in written)}]
    written.append(gated(deployment={"replicas": 0}))
    for each in written:
        unseen = namespace.kubectl("create", "--filename=-", "--output=json", stdin=json.dumps(each))
        assert health(json.loads(unseen)) == PROGRESSING
    assert healths(namespace, "NoProxyReady", *written) == {PROGRESSING}
    namespace.apply(gated(deployment={"replicas": 1}))
    assert healths(namespace, "Serving", *written) == {HEALTHY}


def test_held_stalled_idle_and_outdated_resources(namespace):
    def edit(manifest):
        """The reply to an edit still has the status of the generation before."""
        edited = json.loads(namespace.kubectl("apply", "--filename=-", "--output=json", stdin=json.dumps(manifest)))
        assert 0 < edited["status"]["observedGeneration"] < edited["metadata"]["generation"]
        return edited

    first = [gated(), mock(), route()]
    serve(namespace, *first, pinning(1, first))
    assert health(edit(route(to="v2"))) == PROGRESSING
    assert healths(namespace, "ReleaseGate", route()) == {HELD}
    assert health(edit(route(provider="absent"))) == PROGRESSING
    assert healths(namespace, "MissingReference", route()) == {PROGRESSING}
    assert health(edit(route(retry={"backoffBase": "25h"}))) == PROGRESSING
    assert healths(namespace, "InvalidSpec", route()) == {STALLED}
    assert health(edit(route())) == PROGRESSING

    held = [gated(policy={}), mock("new"), resource("Function", "task", models=["mock-listed"])]
    draft, waiting, broken = release("draft", 9, "Draft"), pinning(2, [gated()]), key(route="absent")
    namespace.apply(*held, draft, waiting, broken)
    assert healths(namespace, "ReleaseGate", *held) == {HELD}
    assert healths(namespace, "MissingReference", broken) == {PROGRESSING}
    assert healths(namespace, "Progressing", waiting) == {PROGRESSING}
    assert healths(namespace, "Draft", draft) == healths(namespace, "Superseded", pinning(1, first)) == {HEALTHY}
    namespace.apply(pinning(2, [gated()], deadline="1ms"))
    assert healths(namespace, "MissingReference", waiting) == {STALLED}
    assert health(stalls(namespace, name_of(broken))) == STALLED
