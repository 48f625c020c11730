"""Roles, expiry and rotation."""

import contextlib
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

from in_cluster.observing import traffic
from standalone import Client, resource
from testcluster import wait_for

from ..resources import bearer, key
from .accounts import call, manifests, priced


def test_only_a_viewer_without_the_permission_cannot_call(start, provider):
    roles = ["Owner", "Admin", "Manager", "Developer", "Member", "Viewer"]
    keys = [key(role.lower(), role=role) for role in roles]
    gateway = start(priced(provider.url), *keys, key("allowed", role="Viewer", permissions=["proxy:write"]))
    assert [call(gateway, name.lower()).status for name in [*roles, "allowed"]] == [200] * 5 + [403, 200]
    assert call(gateway, "viewer").error == (403, "permission_denied")


def test_a_key_expires_by_itself_and_a_bad_edit_hides_no_expiry(start, provider):
    def expiring(seconds, **spec):
        at = datetime.now(UTC) + timedelta(seconds=seconds)
        return priced(provider.url), key("k", expiresAt=at.isoformat(), **spec)

    gateway = start(*expiring(1))
    wait_for(lambda: call(gateway).status == 401, "the key to expire")
    assert call(gateway).error == (401, "key_expired")
    gateway.apply(manifests(*expiring(3600)))
    wait_for(lambda: call(gateway).status == 200, "the later expiry")
    gateway.apply(manifests(*expiring(-1, scopes=["everything"])))
    assert call(gateway).error == (401, "key_expired")


def issued(provider, **spec):
    return priced(provider.url), resource("GatewayKey", "app", **spec)


def ask(gateway, token):
    with contextlib.closing(Client(gateway.url, bearer(token))) as client:
        return client.chat("m").status


def test_a_data_directory_of_format_1_keeps_its_tokens_and_its_spend(start, provider, tmp_path):
    """Never change the files in `stored/`. The old token's time there is moved a century ahead."""
    shutil.copytree(Path(__file__).parent / "stored/data-1", tmp_path / "data")
    gateway = start(*issued(provider, limits={"totalRequests": 3}, rotation={"revision": 2}), home=tmp_path)
    old, new = (f"sk-pst-{digit * 64}" for digit in "01")
    assert (gateway.token("app"), ask(gateway, old), ask(gateway, new)) == (new, 200, 402)


def test_a_rotation_under_load_fails_no_request_and_the_old_token_ends_with_the_overlap(start, provider):
    gateway = start(*issued(provider, limits={"totalRequests": 10**6}))
    old = gateway.token("app")
    with traffic(lambda: ask(gateway, gateway.token("app"))) as followed:
        with traffic(lambda: ask(gateway, old)) as stale:
            gateway.apply(manifests(*issued(provider, limits={"totalRequests": 10**6}, rotation={"revision": 2})))
            wait_for(lambda: gateway.token("app") != old, "a new token")
        gateway.apply(
            manifests(*issued(provider, limits={"totalRequests": 10**6}, rotation={"revision": 2, "overlap": "2s"}))
        )
        wait_for(lambda: ask(gateway, old) == 401, "the overlap to end")
    assert set(followed) == set(stale) == {200}
    assert gateway.metric("penstock_budget", name="app", part="used") == len(provider.requests)
    assert gateway.token("app") in (gateway.data / "secrets/app/env").read_text()


def test_a_token_changes_only_when_its_revision_rises_above_what_it_has_been(start, provider):
    gateway = start(*issued(provider, rotation={"revision": 3}))
    token, staged = gateway.token("app"), gateway.data / "secrets/app/next_token"
    for spec in [{"rotation": {"revision": 2}}, {}, {"rotation": {"revision": 3}, "role": "Viewer"}]:
        gateway.apply(manifests(*issued(provider, **spec)))
        assert (gateway.token("app"), staged.exists()) == (token, False)
    assert ask(gateway, token) == 403


def test_a_token_is_rotated_on_its_schedule_and_the_old_one_outlives_a_restart(start, provider):
    gateway = start(*issued(provider, rotation={"every": "5s"}))
    old = gateway.token("app")
    wait_for(lambda: gateway.token("app") != old, "a new token")
    gateway.stop()
    gateway = start(*issued(provider, rotation={"every": "1h"}), home=gateway.home)
    assert (ask(gateway, old), ask(gateway, gateway.token("app"))) == (200, 200)
