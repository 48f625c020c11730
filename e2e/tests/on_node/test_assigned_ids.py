"""A platform that assigns each Pod's user and group, and refuses any other, as OpenShift's restricted-v2 does."""

import base64
import json
import ssl
from contextlib import closing

import pytest
import trustme

from in_cluster.manifests import gateway, hashed_key, mock, route
from in_cluster.observing import proxy, serve
from providers import Provider, whole
from testcluster import CommandError, wait_for

from .callers import call, request_count, wait_until_served

ASSIGNED = 1_000_680_000


def admit(request) -> None:
    review = request.json["request"]
    spec = review["object"]["spec"]
    contexts = [each.get("securityContext", {}) for each in (spec, *spec["containers"])]
    asked = {context[field] for context in contexts for field in ("runAsUser", "fsGroup") if field in context}
    # The user has no entry in the image's /etc/passwd, and its group is root's.
    ids = {"runAsUser": ASSIGNED, "runAsGroup": 0, "fsGroup": ASSIGNED}
    patch = [{"op": "add", "path": "/spec/securityContext", "value": contexts[0] | ids}]
    response = {
        "allowed": True,
        "patchType": "JSONPatch",
        "patch": base64.b64encode(json.dumps(patch).encode()).decode(),
    }
    if asked - {ASSIGNED}:
        response = {"allowed": False, "status": {"message": "the ids must be in the namespace's range"}}
    answer = {
        "apiVersion": "admission.k8s.io/v1",
        "kind": "AdmissionReview",
        "response": response | {"uid": review["uid"]},
    }
    whole(answer)(request)


@pytest.fixture
def assigning_platform(cluster, namespace):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with closing(Provider(tls=context)) as server:
        server.reply = admit
        webhook = {
            "name": "ids.example.com",
            "clientConfig": {"url": server.url, "caBundle": base64.b64encode(authority.cert_pem.bytes()).decode()},
            "rules": [{"apiGroups": [""], "apiVersions": ["v1"], "operations": ["CREATE"], "resources": ["pods"]}],
            "admissionReviewVersions": ["v1"],
            "sideEffects": "None",
        }
        kind = {"apiVersion": "admissionregistration.k8s.io/v1", "kind": "MutatingWebhookConfiguration"}
        namespace.apply(kind | {"metadata": {"name": "ids"}, "webhooks": [webhook]})

        def refuses_a_fixed_id() -> bool:
            fixed = json.dumps({"spec": {"securityContext": {"runAsUser": 65532}}})
            try:
                namespace.kubectl("run", "trial", "--image=any", f"--overrides={fixed}", "--dry-run=server")
            except CommandError as error:
                return "the namespace's range" in str(error)
            return False

        try:
            wait_for(refuses_a_fixed_id, "the webhook to be in force")
            yield
        finally:
            cluster.kubectl("delete", "mutatingwebhookconfiguration", "ids")
            cluster.install_chart()


def test_the_operator_and_a_proxy_with_sqlite_run_under_an_assigned_id(cluster, namespace, assigning_platform):
    cluster.install_chart(values={"userIds": "Omitted"})
    serve(namespace, gateway(policy={}, storage={"sqlite": {}}), hashed_key(), mock(), route())
    for pod in (cluster.operator(), proxy(namespace)):
        assert pod.manifest["spec"]["securityContext"]["runAsUser"] == ASSIGNED
    processes = cluster.sandbox.run("ps", "--user", str(ASSIGNED), "--format", "args", "--no-headers")
    assert sorted(line.split()[1] for line in processes.splitlines() if "penstock" in line) == ["operator", "proxy"]

    wait_until_served(namespace)
    assert call(namespace) == 200
    wait_for(lambda: request_count(namespace) == 1, "the call's record")
