"""The management API, which writes resources under the proxies' own ServiceAccount."""

import json

from management.site import PASSWORD, Caller

from testcluster import CommandError, wait_for

from .manifests import TOKEN, gateway, hashed_key, mock, route, secret
from .observing import ask, comes_to, lives, proxies, proxy, reaches, serve

DEPLOY, PROVIDERS = "/api/v1/config/deploy", "/api/v1/providers"


def managed(manage=True, **spec):
    return gateway(policy={}, console={"manage": manage}, **spec)


def owner_of(pod):
    return Caller(pod.url(4001), TOKEN)


def may(namespace, verb, what):
    try:
        namespace.kubectl("auth", "can-i", verb, what, f"--as=system:serviceaccount:{namespace.name}:penstock")
    except CommandError:
        return False
    return True


def test_the_proxies_write_nothing_until_the_gateway_says_so(namespace):
    serve(namespace, managed(False), hashed_key(role="Owner"), mock(), route())
    owner, before = owner_of(proxy(namespace)), lives(namespace)
    assert [it["source"] for it in owner.items(PROVIDERS)] == ["kubectl"]
    assert owner.refused("POST", "/api/v1/keys", {}, saying="console.manage")[1] == "manage_off"
    assert not may(namespace, "create", "gatewaykeys")

    serve(namespace, managed())
    made = owner.new_key(id="made")
    assert ask(proxy(namespace), token=made.token) == "v1"
    assert made.token not in namespace.kubectl("get", "penstock,secrets,configmaps,events", "--output=json")
    for verb, what in [("get", "secrets/any"), ("patch", "secrets/any"), ("create", "gateways.penstock.dev")]:
        assert not may(namespace, verb, what)
    assert lives(namespace) == before


def test_it_says_who_owns_a_resource_and_edits_only_what_is_handed_over(namespace):
    synced = route("synced")
    synced["metadata"]["annotations"] = {"argocd.argoproj.io/tracking-id": "llm:penstock.dev/Route:llm/synced"}
    serve(namespace, managed(), hashed_key(role="Owner"), mock(), route(), synced)
    pod = proxy(namespace)
    owner = owner_of(pod)
    for name, origin in [("chat", "kubectl"), ("synced", "the Argo CD Application llm")]:
        assert owner.refused("POST", DEPLOY, route(name, "v2"), saying=origin) == (409, "owned_elsewhere")

    namespace.kubectl("annotate", "route/chat", "penstock.dev/console=edit")
    for name in ("chat", "own"):
        owner.ok("POST", DEPLOY, route(name, "v2"))
        assert ask(pod, name, TOKEN) == "v2"
    namespace.apply(route("own", "v3"))
    assert owner.refused("POST", DEPLOY, route("own", "v4"), saying="kubectl")[0] == 409


def test_a_providers_credential_goes_to_one_secret_and_with_its_provider(namespace, provider):
    serve(namespace, managed(), hashed_key(role="Owner"))
    pod = proxy(namespace)
    owner, fields = owner_of(pod), {"type": "OpenAI", "base_url": provider.url, "mode": "Managed"}
    for name in ("one", "two"):
        owner.ok("POST", PROVIDERS, fields | {"name": name, "models": [name], "api_key": f"credential-{name}"})
        comes_to(name, pod, name, TOKEN)
        assert provider.last.headers["authorization"] == f"Bearer credential-{name}"
    shown = namespace.kubectl("get", "penstock,configmaps,events", "--output=json") + json.dumps(namespace.logs())
    assert "credential-one" not in shown
    owner.ok("DELETE", f"{PROVIDERS}/one")
    assert list(namespace.secret("penstock-console-providers").values()) == ["credential-two"]


def test_a_session_and_a_key_hold_on_every_proxy(namespace, postgres):
    database = postgres.create()
    stored = managed(storage=database.storage(), deployment={"replicas": 2})
    serve(namespace, secret("database", DATABASE_URL=database.url), stored, hashed_key(role="Owner"), mock(), route())
    first, second = proxies(namespace, 2)
    ada = owner_of(first).invite("ada@example.com", "admin")
    made = Caller(second.url(4001), ada.token).new_key(id="made")
    reaches(namespace, "Serving", "gatewaykey/made")
    assert [ask(pod, token=made.token) for pod in (first, second)] == ["v1", "v1"]

    ada.ok("DELETE", "/api/v1/keys/made")
    wait_for(lambda: [ask(pod, token=made.token) for pod in (first, second)] == [401, 401], "the revocation")
    owner_of(second).ok("DELETE", f"/api/v1/members/{ada.id}")
    assert ada.send("GET", "/api/traces").status == 401
    assert PASSWORD not in json.dumps(namespace.logs())
