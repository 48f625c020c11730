"""GatewayKeys, and the Secrets that they are issued into."""

import re

import pytest

from testcluster import wait_for

from .manifests import TOKEN, gateway, hashed_key, key, mock, route, secret
from .observing import ask, comes_to, full_quota, message, proxy, reaches, serve


def guarded(namespace, *more):
    serve(namespace, gateway(policy={}), mock(), route(), *more)
    return proxy(namespace)


def test_edits_of_a_key_take_effect_and_keep_its_token(namespace):
    pod = guarded(namespace, route("other", to="v2"), key())
    issued = namespace.secret("app")
    token = issued["token"]
    assert re.fullmatch("sk-pst-[0-9a-f]{64}", token)
    assert set(issued) == {"token", "OPENAI_API_KEY", "OPENAI_BASE_URL", "ANTHROPIC_API_KEY", "ANTHROPIC_BASE_URL"}

    for spec, outcome in [({"scopes": ["function:none"]}, 403), ({"route": "other"}, "v2"), ({}, "v1")]:
        namespace.apply(key(**spec))
        comes_to(outcome, pod, token=token)
    serve(namespace, key(suspended=True))
    assert ask(pod, token=token) in (401, 403)
    assert namespace.secret("app") == issued


def test_a_damaged_secret_is_repaired_around_its_token_and_a_deleted_one_is_minted_anew(namespace):
    pod = guarded(namespace, key())
    issued = namespace.secret("app")
    namespace.kubectl("patch", "secret/app", '--patch={"data": {"OPENAI_API_KEY": null, "OPENAI_BASE_URL": ""}}')
    wait_for(lambda: namespace.secret("app") == issued, "the variables to be put back")

    namespace.kubectl("delete", "secret/app", "--wait=false")
    fresh = wait_for(lambda: namespace.secret("app").get("token"), "a new token")
    comes_to("v1", pod, token=fresh)
    assert ask(pod, token=issued["token"]) == 401


def test_a_key_that_is_deleted_and_made_again_does_not_revive_its_token(namespace):
    pod = guarded(namespace, key())
    old = namespace.secret("app")["token"]
    namespace.kubectl("delete", "gatewaykey/app", "--wait=false")
    serve(namespace, key())
    comes_to("v1", pod, token=wait_for(lambda: namespace.secret("app").get("token"), "a new token"))
    assert ask(pod, token=old) == 401


def test_a_token_of_ones_own_follows_its_secret(namespace):
    pod = guarded(namespace, secret("mine", token=f"{TOKEN}\n"), key(tokenRef={"name": "mine"}))
    assert (ask(pod, token=TOKEN), namespace.secret("app")) == ("v1", {})

    namespace.apply(secret("mine", token=f"{TOKEN}-2"))
    comes_to("v1", pod, token=f"{TOKEN}-2")
    assert ask(pod, token=TOKEN) == 401

    namespace.kubectl("delete", "secret/mine")
    comes_to(401, pod, token=f"{TOKEN}-2")
    reaches(namespace, "MissingReference", "gatewaykey/app")


def test_a_token_is_never_issued_into_someone_elses_secret(namespace):
    namespace.apply(secret("app", token=TOKEN), key())
    pod = guarded(namespace, key("first", secretName="shared"))
    namespace.apply(key("another", secretName="shared"))
    assert "spec.secretName" in message(reaches(namespace, "Conflict", "gatewaykey/app", "gatewaykey/another"))
    assert namespace.secret("app") == {"token": TOKEN}
    assert (ask(pod, token=TOKEN), ask(pod, token=namespace.secret("shared")["token"])) == (401, "v1")


@pytest.mark.parametrize(
    "edited", [key(secretName="new"), key(tokenRef={"name": "mine"}), hashed_key()], ids=lambda each: min(each["spec"])
)
def test_a_secret_that_its_key_has_left_is_deleted_and_its_token_never_works_again(namespace, edited):
    pod = guarded(namespace, secret("mine", token=TOKEN), key())
    old = namespace.secret("app")["token"]
    serve(namespace, edited)
    wait_for(lambda: not namespace.secret("app"), "the old Secret to go")
    serve(namespace, key())
    assert (ask(pod, token=old), ask(pod, token=namespace.secret("app")["token"])) == (401, "v1")
    assert namespace.secret("mine") == {"token": TOKEN}


def test_an_issued_secret_stays_until_a_version_that_does_not_need_it_is_published(namespace):
    pod = guarded(namespace, key())
    issued = namespace.secret("app")

    namespace.apply(key(secretName="new", route="missing"))
    reaches(namespace, "MissingReference", "gatewaykey/app")
    assert (namespace.secret("app"), ask(pod, token=issued["token"])) == (issued, "v1")

    serve(namespace, key(tokenRef={"name": "app"}))
    assert (namespace.secret("app"), ask(pod, token=issued["token"])) == (issued, "v1")

    with full_quota(namespace, "configmaps"):
        namespace.apply(hashed_key())
        reaches(namespace, "WriteRefused", "gateway/penstock")
        assert namespace.secret("app") == issued
    wait_for(lambda: not namespace.secret("app"), "the old Secret to go")


def test_an_issued_secret_stays_while_the_next_one_cannot_be_made(namespace):
    guarded(namespace, key())
    issued = namespace.secret("app")
    with full_quota(namespace, "secrets"):
        namespace.apply(key(secretName="new"))
        reaches(namespace, "WriteRefused", "gatewaykey/app")
        assert namespace.secret("app") == issued
    wait_for(lambda: not namespace.secret("app"), "the old Secret to go")


def test_a_gateway_that_cannot_publish_says_that_revocations_are_waiting(namespace):
    pod = guarded(namespace, hashed_key())
    with full_quota(namespace, "configmaps"):
        namespace.kubectl("delete", "gatewaykey/app")
        said = message(reaches(namespace, "WriteRefused", "gateway/penstock"))
        assert "key revocations are waiting" in said
        assert "exceeded quota" in said
    comes_to(401, pod, token=TOKEN)
