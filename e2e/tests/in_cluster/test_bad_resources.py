"""A bad resource says what is wrong with it, and harms nothing else."""

import json

from testcluster import CommandError, condition, wait_for

from .manifests import gateway, mock, resource, route, secret
from .observing import ask, comes_to, events, message, proxy, reaches, serve, stalls


def test_a_missing_secret_holds_up_only_its_dependants_until_it_arrives(namespace):
    namespace.apply(mock("locked", credentialRef={"name": "vendor"}), route("dependant", provider="locked"))
    serve(namespace, gateway(), mock(), route())
    pod = proxy(namespace)
    waiting = reaches(namespace, "MissingReference", "provider/locked", "route/dependant")
    assert condition(waiting, "Reconciling")["status"] == "True"
    assert "spec.credentialRef: there is no Secret vendor" in message(waiting)
    assert (ask(pod), ask(pod, "dependant")) == ("v1", 404)

    namespace.apply(secret("vendor", LOCKED_API_KEY="a-credential"))
    reaches(namespace, "Serving", "provider/locked", "route/dependant")
    assert ask(pod, "dependant") == "v1"


def test_a_bad_edit_names_the_fix_warns_and_keeps_the_last_good_version(namespace):
    serve(namespace, gateway(), mock(), route())
    pod = proxy(namespace)
    namespace.apply(route(to="v2", provider="mokc"))
    said = message(reaches(namespace, "MissingReference", "route/chat"))
    for part in ("spec.targets[0].provider", "did you mean mock?", "last good version"):
        assert part in said
    assert message(stalls(namespace, "route/chat")) == said
    wait_for(lambda: ("Warning", "MissingReference", said) in events(namespace, "Route", "chat"), "a Warning")
    serve(namespace, route("later"))
    assert ask(pod) == "v1"

    serve(namespace, route(to="v2"))
    assert ask(pod) == "v2"


def test_of_two_routes_for_one_model_the_one_that_serves_it_keeps_it(namespace):
    namespace.apply(mock(), route("c", to="from-c", models=["chat"]), route("b", to="from-b", models=["chat"]))
    serve(namespace, gateway())
    pod = proxy(namespace)
    namespace.apply(route("a", to="from-a", models=["chat"]))
    assert "Route b already has the model chat" in message(reaches(namespace, "Conflict", "route/a", "route/c"))
    assert ask(pod) == "from-b"

    namespace.kubectl("delete", "route", "b")
    reaches(namespace, "Serving", "route/a")
    assert ask(pod) == "from-a"
    reaches(namespace, "Conflict", "route/c")


def test_an_unreadable_object_is_stalled_and_the_watch_goes_on(cluster, namespace):
    """A looser schema, as an older or newer CRD may have, lets in what the operator's types cannot hold."""
    serve(namespace, gateway(), mock())
    field = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties/strategy/enum"

    def patch(**operation):
        cluster.kubectl(
            "patch",
            "crd/routes.penstock.dev",
            "--type=json",
            "--field-manager=helm",
            f"--patch={json.dumps([operation])}",
        )

    def admitted() -> bool:
        try:
            return bool(namespace.apply(route("odd", strategy="Telepathy")))
        except CommandError:
            return False

    patch(op="add", path=f"{field}/0", value="Telepathy")
    try:
        wait_for(admitted, "the looser schema")
        assert "spec.strategy" in message(reaches(namespace, "InvalidSpec", "route/odd"))
        serve(namespace, route())
        assert ask(proxy(namespace)) == "v1"
    finally:
        patch(op="remove", path=f"{field}/0")


def test_deleting_the_last_route_and_provider_is_published(namespace):
    serve(namespace, gateway(), mock(), route())
    pod = proxy(namespace)
    namespace.kubectl("delete", "route/chat", "provider/mock")
    comes_to(404, pod)
    comes_to(404, pod, "mock-listed")
    reaches(namespace, "Serving", "gateway/penstock")


def test_a_resource_without_its_gateway_says_so_and_recovers(namespace):
    namespace.apply(resource("Gateway", "edge", deployment={"replicas": 0}), mock(gatewayRef={"name": "egde"}))
    assert "did you mean edge?" in message(reaches(namespace, "MissingReference", "provider/mock"))
    namespace.apply(mock(gatewayRef={"name": "edge"}))
    reaches(namespace, "ReleaseGate", "provider/mock")
