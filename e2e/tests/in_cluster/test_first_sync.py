"""A whole commit that arrives in the worst order, as Argo CD and Flux may apply it."""

import json
import subprocess
from contextlib import contextmanager

import trustme

from certificates import tls_secret
from testcluster import condition, wait_for

from .manifests import gated, key, mock, pinning, resource, route, secret
from .observing import name_of, reaches

KINDS = ("gateways", "providers", "routes", "functions", "projects", "gatewaykeys", "releases")


@contextmanager
def every_version(namespace, folder):
    """Yields a function that lists each version of each resource that the API server has had since."""
    kubectl = [namespace.layout.bin / "kubectl", f"--kubeconfig={namespace.layout.kubeconfig}"]
    watches = []
    for kind in KINDS:
        path = f"/apis/penstock.dev/v1alpha1/namespaces/{namespace.name}/{kind}?watch=true&resourceVersion=0"
        with (folder / kind).open("w") as output:
            watches.append(subprocess.Popen([*kubectl, "get", "--raw", path], stdout=output))
    try:
        yield lambda: [
            json.loads(line)["object"] for kind in KINDS for line in (folder / kind).read_text().split("\n")[:-1]
        ]
    finally:
        for watch in watches:
            watch.kill()
            watch.wait()


def test_what_arrives_before_all_that_it_refers_to_is_never_stalled(namespace, tmp_path):
    configuration = [
        resource("Function", "task", models=["mock-listed"]),
        route(project="shop"),
        resource("Project", "shop"),
        mock(credentialRef={"name": "vendor"}),
        gated(tls={"secretName": "llm-tls"}, policy={"defaultProvider": "mock"}),
    ]
    *members, gateway = configuration
    resources = [pinning(1, configuration), key(project="shop", route="chat"), *members[:2], gateway, *members[2:]]
    secrets = [secret("vendor", MOCK_API_KEY="a-credential"), tls_secret(trustme.CA().issue_cert("llm.example.com"))]

    with every_version(namespace, tmp_path) as versions:
        for each in resources:
            namespace.apply(each)
            wait_for(lambda each=each: condition(namespace.get(*name_of(each).split("/"))), "the operator to see it")
        namespace.apply(*secrets)
        reaches(namespace, "Serving", *map(name_of, resources))

        def reasons(reason: str) -> set[str]:
            return {name_of(each) for each in versions() if condition(each).get("reason") == reason}

        wait_for(lambda: len(reasons("Serving")) == len(resources), "the watches to catch up")
        assert len(reasons("MissingReference")) >= 5
        assert [each["status"] for each in versions() if condition(each, "Stalled")] == []
