"""An issued token is replaced while it is in use."""

from testcluster import wait_for

from .manifests import gateway, key, mock, route
from .observing import ask, comes_to, proxies, serve, traffic


def test_a_rotation_under_load_fails_no_request_and_the_old_token_ends_with_the_overlap(namespace):
    serve(namespace, gateway(policy={}, deployment={"replicas": 2}), mock(), route(), key())
    pods, old = proxies(namespace, 2), namespace.secret("app")["token"]

    def everywhere(token: str) -> tuple:
        return tuple(ask(pod, token=token) for pod in pods)

    with traffic(lambda: everywhere(namespace.secret("app")["OPENAI_API_KEY"])) as followed:
        with traffic(lambda: everywhere(old)) as stale:
            serve(namespace, key(rotation={"revision": 2}))
            wait_for(lambda: namespace.secret("app")["token"] != old, "a new token")
        serve(namespace, key(rotation={"revision": 2, "overlap": "3s"}))
        for pod in pods:
            comes_to(401, pod, token=old)
    assert set(followed) == set(stale) == {("v1", "v1")}
    issued = namespace.secret("app")
    assert {issued[name] for name in ("token", "OPENAI_API_KEY", "ANTHROPIC_API_KEY")} == {issued["token"]}
    assert "next_token" not in issued
