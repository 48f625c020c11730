"""Changes reach running proxies, and no request pays for them."""

import json
import threading
from contextlib import closing
from http.client import HTTPConnection

from providers import stream
from testcluster import wait_for

from .manifests import TOKEN, gateway, hashed_key, key, mock, release, resource, route, secret, stand_in
from .observing import ask, comes_to, lives, proxies, proxy, reaches, send, serve, traffic


def comes_to_send(credential: str, pod, provider, model: str) -> None:
    def sent() -> bool:
        assert ask(pod, model, TOKEN) == "v1"
        return provider.last.headers["authorization"] == f"Bearer {credential}"

    wait_for(sent, f"{model} to be asked with {credential}")


def test_an_edit_a_rotation_and_a_revocation_fail_no_request_and_restart_no_pod(namespace, provider):
    serve(
        namespace,
        gateway(policy={}, deployment={"replicas": 2}),
        *(secret("vendor", VENDOR_API_KEY="old"), stand_in(provider), route(provider="vendor")),
        *(hashed_key(), key("leaver")),
    )
    pods, before, leaver = proxies(namespace, 2), lives(namespace), namespace.secret("leaver")["token"]
    assert [ask(pod, token=leaver) for pod in pods] == ["v1", "v1"]

    with traffic(lambda: [ask(pod, token=TOKEN) for pod in pods]) as rounds:
        serve(
            namespace, route(to="v2", provider="vendor"), gateway(policy={"timeout": "1m"}, deployment={"replicas": 2})
        )
        namespace.apply(secret("vendor", VENDOR_API_KEY="new"))
        namespace.kubectl("delete", "gatewaykey", "leaver")
        for pod in pods:
            comes_to(401, pod, token=leaver)
        wait_for(lambda: {each.headers["authorization"] for each in provider.requests[-8:]} == {"Bearer new"}, "new")

    assert [each for each in rounds if not isinstance(each, list)] == []
    for outcomes in zip(*rounds, strict=True):
        assert set(outcomes) == {"v1", "v2"}
        assert list(outcomes) == sorted(outcomes)
    assert {each.headers["authorization"] for each in provider.requests} == {"Bearer old", "Bearer new"}
    assert lives(namespace) == before


def test_each_kind_of_credential_rotates_and_is_revoked_even_while_frozen(namespace, provider):
    places = ("provider", "target", "step", "variant")

    def own(place: str) -> dict:
        return {"provider": "vendor", "model": "v1", "credentialRef": {"name": place}}

    serve(
        namespace,
        *(secret(place, VENDOR_API_KEY=f"{place}-old") for place in places),
        *(gateway(releasePolicy="Gated", policy={}), hashed_key(), release("r1", 1, "Active")),
        stand_in(provider, credentialRef={"name": "provider"}),
        route("provider", provider="vendor"),
        route("target", targets=[own("target")]),
        resource("Function", "step", steps=[{"targets": [own("step")]}]),
        resource("Function", "variant", strategy="Experiment", variants=[{"name": "a"} | own("variant")]),
    )
    serve(namespace, release("r1", 1, "Published"))
    pod = proxy(namespace)
    for place in places:
        comes_to_send(f"{place}-old", pod, provider, place)
        namespace.apply(secret(place, VENDOR_API_KEY=f"{place}-new"))
        comes_to_send(f"{place}-new", pod, provider, place)

    namespace.kubectl("delete", "secret", "target")
    reaches(namespace, "MissingReference", "route/target")
    wait_for(lambda: ask(pod, "target", TOKEN) != "v1", "the credential to be revoked")
    assert "target-new" not in namespace.secret("penstock-credentials").values()
    assert ask(pod, "provider", TOKEN) == "v1"


def test_moving_to_another_secret_fails_no_request(namespace, provider):
    """The head and the credentials are two objects, which a proxy may see change in either order."""
    namespace.apply(*(secret(name, VENDOR_API_KEY=name) for name in ("vendor", "a", "b")))
    serve(namespace, gateway(), stand_in(provider), route(provider="vendor"))
    pod = proxy(namespace)
    with traffic(lambda: ask(pod)) as outcomes:
        for name in "abab":
            serve(namespace, stand_in(provider, credentialRef={"name": name}))
    assert set(outcomes) == {"v1"}
    assert provider.last.headers["authorization"] == "Bearer b"


def test_a_rollout_lets_a_stream_finish(namespace, provider):
    serve(namespace, gateway(), mock(), route("quick"), secret("vendor", VENDOR_API_KEY="a"))
    serve(namespace, stand_in(provider), route(provider="vendor"))
    old, go_on = proxy(namespace), threading.Event()
    first, rest = b'data: {"choices":[{"delta":{"content":"Hel"}}]}\n\n', b"data: [DONE]\n\n"
    provider.script(stream(first, go_on, rest))

    def refuses_connections() -> bool:
        try:
            assert ask(old, "quick") == "v1"
        except ConnectionError:
            return True
        return False

    with closing(HTTPConnection(old.ip, 4000, timeout=30)) as connection:
        connection.request("POST", "/v1/chat/completions", json.dumps({"model": "chat", "stream": True}))
        response = connection.getresponse()
        assert response.read(len(first)) == first

        namespace.apply(gateway(deployment={"podAnnotations": {"rolled": "yes"}}))
        wait_for(lambda: send(old, 4002, "/readyz").status == 503, "the old proxy to be told to stop")
        # A Service takes a moment to drop the Pod.
        assert ask(old, "quick") == "v1"
        wait_for(refuses_connections, "the old proxy to stop accepting")
        go_on.set()
        assert response.read() == rest

    assert ask(proxy(namespace)) == "v1"
    wait_for(lambda: old.name not in lives(namespace), "the old proxy to end")
