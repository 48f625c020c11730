"""Keys that the console makes."""

import json
import re
import shlex
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

from standalone import resource
from testcluster import wait_for
from testcluster.layout import REPOSITORY

from .site import Caller, key, token

KEYS = "/api/gateway-keys"


@pytest.mark.parametrize(("path", "field"), [(KEYS, "token"), ("/api/v1/keys", "raw_key")])
def test_a_key_works_at_once_is_shown_once_and_is_refused_once_revoked(site, path, field):
    answer = site.owner.send("POST", path, {"name": "CI key", "role": "developer", "scopes": ["provider:mock"]})
    holder, view = Caller(site.nobody.url, answer.json[field]), answer.json.get("key", answer.json)
    assert answer.status == 201
    assert re.fullmatch("sk-pst-[0-9a-f]{64}", holder.token)
    assert site.chat(holder).status == 200

    [listed] = [it for it in site.owner.items(path) if it["id"] == view["id"]]
    assert listed == {name: value for name, value in view.items() if name != "token"}
    assert (listed["name"], listed["status"], listed["key_prefix"]) == ("CI key", "active", holder.token[:13])
    kept = [file.read_bytes() for file in site.standalone.home.rglob("*") if file.is_file()]
    assert not any(holder.token.encode() in content for content in kept)

    assert site.owner.send("DELETE", f"{path}/{view['id']}").status == 204
    assert site.chat(holder).error == (401, "invalid_api_key")
    assert site.owner.refused("DELETE", f"{path}/{view['id']}") == (404, "not_found")


def test_the_old_token_works_for_the_overlap_and_the_keys_budget_carries_on(site):
    first = site.owner.new_key(limits={"totalRequests": 4})

    def rotate(**rotation):
        return Caller(first.url, site.owner.ok("POST", f"/api/v1/keys/{first.id}/rotate", rotation)["raw_key"])

    second = rotate(overlap_hours=24)
    assert [site.chat(it).status for it in (first, second)] == [200, 200]
    third = rotate(overlap_hours=2 / 3600)
    wait_for(
        lambda: [it.send("GET", "/api/traces").status for it in (first, second)] == [401, 401], "the overlap's end"
    )
    fourth = rotate()
    assert site.chat(third).status == 401
    assert [site.chat(fourth).status == 200 for _ in range(3)] == [True, True, False]


def test_keys_outlive_a_restart_and_a_file_can_take_one_over(new_site):
    site = new_site()
    kept, adopted = site.owner.new_key(), site.owner.new_key(id="app")
    site.standalone.stop()
    site = new_site(home=site.standalone.home)
    assert [site.chat(it).status for it in (kept, adopted)] == [200, 200]

    site.standalone.apply([key("app")], "more.yaml")
    assert [site.chat(it).status for it in (adopted, site.holder("app"))] == [401, 200]
    site.standalone.apply([key("other")], "more.yaml")
    assert [site.chat(it).status for it in (adopted, site.holder("app"), kept)] == [401, 401, 200]


def test_a_key_of_a_file_is_listed_with_its_place_and_left_alone(site):
    [owner] = site.owner.items(KEYS)
    assert re.fullmatch(r"the file .*main\.yaml:\d+", owner["source"])
    assert site.owner.refused("DELETE", f"{KEYS}/owner", saying="main.yaml") == (409, "owned_elsewhere")
    assert site.owner.refused("POST", f"{KEYS}/owner/rotate", saying="main.yaml") == (409, "owned_elsewhere")


def test_keys_need_no_release(new_site):
    site = new_site(releasePolicy="Gated")
    assert site.owner.new_key().send("GET", "/api/traces").status == 200


def test_keys_that_are_made_at_once_are_all_kept_and_one_id_is_given_once(site):
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda number: site.owner.send("POST", KEYS, {"id": f"k{number // 2}"}), range(8)))
    assert sorted(it.status for it in answers) == [201] * 4 + [409] * 4
    assert all(site.chat(Caller("", it.json["token"])).status == 200 for it in answers if it.status == 201)


@pytest.mark.parametrize(
    ("fields", "status", "saying"),
    [
        ({"role": "root"}, 400, "role: must be"),
        ({"rol": "viewer"}, 400, "unknown field"),
        ({"id": "Not a name"}, 400, "id: must have"),
        ({"name": "two\nlines"}, 400, "name: must be one line"),
        ({"scopes": ["openai"]}, 400, "provider:<name>"),
        ({"permissions": ["all"]}, 400, "spec.permissions[0]"),
        ({"limits": {"costPerDya": "1"}}, 400, "did you mean costPerDay"),
        ({"expires_at": "soon"}, 400, "spec.expiresAt"),
        ({"project": "nowhere"}, 400, "project:"),
        ({"token": "short"}, 400, "token: must have"),
        ({"token": token("owner")}, 409, "in use"),
        ({"id": "owner"}, 409, "choose another id"),
    ],
    ids=str,
)
def test_bad_input_names_its_field_and_makes_nothing(site, fields, status, saying):
    assert site.owner.refused("POST", KEYS, fields, saying=saying)[0] == status
    assert len(site.owner.items(KEYS)) == 1


BOUNDS = {
    "role": "Manager",
    "project": "shop",
    "scopes": ["provider:mock", "model:f*"],
    "environment": "staging",
    "limits": {"costPerDay": "5"},
    "expiresAt": "2990-01-01T00:00:00Z",
}


def test_nobody_grants_more_than_they_have(new_site):
    projects = [resource("Project", name) for name in ("shop", "bank")]
    keymaker = key("keymaker", role="Viewer", permissions=["keys:manage"])
    site = new_site(
        *projects, key("lead", **BOUNDS), keymaker, policy={"limits": {"perKey": {"requestsPerMinute": 60}}}
    )
    lead = site.holder("lead")
    for more, what in [
        ({"role": "admin"}, "role"),
        ({"scopes": ["*"]}, "scopes"),
        ({"scopes": ["provider:mock"]}, "scopes"),
        ({"scopes": ["provider:mock", "model:*"]}, "scopes"),
        ({"scopes": ["function:any"]}, "scopes"),
        ({"environment": "production"}, "environment"),
        ({"limits": {"costPerDay": "5.01"}}, "costPerDay"),
        ({"limits": {"costPerDay": None}}, "costPerDay"),
        ({"limits": {"requestsPerMinute": 61}}, "requestsPerMinute"),
        ({"expires_at": "2991-01-01T00:00:00Z"}, "expiry"),
    ]:
        assert lead.refused("POST", KEYS, more, saying=f"your own {what}") == (403, "permission_denied")
    assert lead.refused("POST", KEYS, {"project": "bank"})[0] == 400
    assert (
        site.holder("keymaker").refused("POST", KEYS, {"permissions": ["proxy:write"]}, saying="permissions")[0] == 403
    )

    made = lead.ok("POST", KEYS, {"org_id": "other", "workspace_id": "default"})
    inherited = [made[name] for name in ("org_id", "project", "scopes", "environment", "expires_at")]
    assert inherited == ["default", "shop", BOUNDS["scopes"], "staging", BOUNDS["expiresAt"]]

    # Rotating a key hands out its token.
    wider, higher, elsewhere = (
        site.owner.new_key(**it) for it in ({"project": "shop"}, {"project": "shop", "role": "admin"}, {})
    )
    assert lead.refused("POST", f"{KEYS}/{wider.id}/rotate")[0] == 403
    assert lead.refused("DELETE", f"{KEYS}/{higher.id}")[0] == 403
    assert lead.refused("DELETE", f"{KEYS}/{elsewhere.id}")[0] == 404
    assert {it["id"] for it in lead.items(KEYS)} == {"lead", made["id"], wider.id, higher.id}


def test_the_manuals_command_makes_a_key_on_a_laptop(run):
    [command] = re.findall(r"^curl .*", (REPOSITORY / "docs/management-api.md").read_text(), re.MULTILINE)
    laptop = run(REPOSITORY / "examples/quickstart")
    command = shlex.split(command.replace("http://127.0.0.1:4001", laptop.console_url))
    made = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert laptop.chat("chat", {"authorization": f"Bearer {made['token']}"}).served_by == "mock"


def test_the_page_shows_the_gateways_url_beside_a_new_token(new_site):
    site = new_site(url="https://llm.example.com/")
    page = site.owner.page("POST", "/ui/keys", site.owner.session(), name="Checkout", role="Developer")
    assert "<code>https://llm.example.com/v1</code>" in page.body.decode()
