"""Gateways and namespaces keep to themselves."""

import pytest

from testcluster import CommandError

from .manifests import TOKEN, gateway, hashed_key, key, mock, route, secret
from .observing import ask, comes_to, proxy, reaches, serve


def test_two_gateways_of_one_namespace_serve_only_their_own(namespace):
    edge = {"gatewayRef": {"name": "edge"}}
    serve(
        namespace,
        *(gateway(policy={}), mock(), route(), hashed_key()),
        *(gateway("edge", policy={}), mock("far", **edge), key("far", **edge)),
        route("far", to="v2", provider="far", models=["chat"], **edge),
    )
    pods, theirs = (proxy(namespace), proxy(namespace, "edge")), namespace.secret("far")
    assert theirs["OPENAI_BASE_URL"] == f"http://edge.{namespace.name}.svc/v1"
    assert [ask(pod, token=TOKEN) for pod in pods] == ["v1", 401]
    assert [ask(pod, token=theirs["token"]) for pod in pods] == [401, "v2"]

    serve(namespace, hashed_key(**edge))
    assert ask(pods[1], token=TOKEN) == "v2"
    comes_to(401, pods[0], token=TOKEN)
    namespace.apply(route("across", **edge))
    reaches(namespace, "MissingReference", "route/across")


def test_namespaces_share_neither_routes_nor_keys_nor_secrets(namespace, neighbour):
    neighbour.apply(secret("vendor", LOCKED_API_KEY="a-credential"))
    for each in (namespace, neighbour):
        each.apply(mock("locked", credentialRef={"name": "vendor"}))
        serve(each, gateway(policy={}), mock(), route(to=each.name), key())
    pods, token = (proxy(namespace), proxy(neighbour)), namespace.secret("app")["token"]
    assert [ask(pod, token=token) for pod in pods] == [namespace.name, 401]
    reaches(neighbour, "Serving", "provider/locked")
    reaches(namespace, "MissingReference", "provider/locked")
    with pytest.raises(CommandError, match=r"unknown field.*spec\.credentialRef\.namespace"):
        namespace.apply(mock("reaching", credentialRef={"name": "vendor", "namespace": neighbour.name}))


def test_a_proxy_may_read_its_own_credentials_and_no_other_secret(namespace):
    namespace.apply(gateway(deployment={"replicas": 0}), secret("vendor", value="1"))
    reaches(namespace, "NoProxyReady", "gateway/penstock")
    account = f"--as=system:serviceaccount:{namespace.name}:penstock"
    assert namespace.kubectl("get", "secret/penstock-credentials", account)
    for request in (("get", "secret/vendor"), ("get", "secrets"), ("delete", "configmap/penstock-head")):
        with pytest.raises(CommandError, match="Forbidden"):
            namespace.kubectl(*request, account)
