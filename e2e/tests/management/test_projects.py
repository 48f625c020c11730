"""Projects, their members, and organisations from an open signup."""

import pytest

from standalone import resource
from testcluster import wait_for

PROJECTS = "/api/v1/projects"


def seen(caller, query=""):
    return {it["project"] for it in caller.items(f"/api/traces{query}")}


def test_a_manager_owns_what_they_make_and_members_see_only_their_projects(site):
    manager, member = site.owner.invite("m@example.com", "manager"), site.owner.invite("d@example.com", "developer")
    site.owner.ok("POST", PROJECTS, {"name": "Bank"})
    made = manager.ok("POST", PROJECTS, {"name": "Check-out AI!", "color": "#1f6feb"})
    assert (made["id"], made["role"], made["ready"]) == ("check-out-ai", "owner", True)
    own = f"{PROJECTS}/check-out-ai"
    for holder in (manager.new_key(project="check-out-ai"), site.owner.new_key(project="bank")):
        assert site.chat(holder).status == 200

    assert (seen(site.owner), seen(manager), seen(member)) == ({"bank", "check-out-ai"}, {"check-out-ai"}, set())
    assert manager.refused("GET", "/api/traces?project=bank") == (403, "project_denied")
    assert manager.refused("PATCH", f"{PROJECTS}/bank", {"name": "Mine"})[0] == 404
    assert manager.refused("POST", "/api/v1/keys", {}, saying="project")[0] == 403
    assert manager.refused("PATCH", own, {"limits": {"costPerDay": "9"}})[0] == 403
    assert manager.refused("POST", PROJECTS, {"slug": "default"})[0] == 409

    manager.ok("PUT", f"{own}/members/d@example.com", {"role": "member"})
    assert seen(member) == {"check-out-ai"}
    assert member.refused("PATCH", own, {"name": "Mine"})[0] == member.refused("GET", "/api/v1/keys")[0] == 403
    manager.ok("PUT", f"{own}/members/{member.id}", {"role": "admin"})
    assert member.ok("PATCH", own, {"description": "Ours", "color": ""})["color"] == ""
    assert len(member.items("/api/v1/keys")) == 1
    for method, path, body in [("DELETE", own, None), ("PUT", f"{own}/members/{member.id}", {"role": "owner"})]:
        assert member.refused(method, path, body)[0] == 403
    manager.ok("DELETE", f"{own}/members/{member.id}")
    assert seen(member) == set()

    assert manager.refused("DELETE", own, saying="revoke them")[0] == 409
    manager.ok("DELETE", f"/api/v1/keys/{manager.items('/api/v1/keys')[0]['id']}")
    manager.ok("DELETE", own)
    assert [it["id"] for it in site.owner.items(PROJECTS)] == ["bank"]


def test_a_manager_cannot_take_over_the_log_of_a_deleted_project(site):
    site.owner.ok("POST", PROJECTS, {"slug": "payroll"})
    assert site.chat(site.owner, **{"x-penstock-project-id": "payroll"}).status == 200
    wait_for(lambda: seen(site.owner), "the record")
    site.owner.ok("DELETE", f"{PROJECTS}/payroll")
    manager = site.owner.invite("m@example.com", "manager")
    assert manager.refused("POST", PROJECTS, {"slug": "payroll"}, saying="the log has")[0] == 409
    site.owner.ok("POST", PROJECTS, {"slug": "payroll"})


def test_the_quota_and_the_gate_hold_for_projects(new_site):
    site = new_site(resource("Project", "first"), console={"maxProjects": 2})
    site.owner.ok("POST", PROJECTS, {"slug": "second"})
    assert site.owner.refused("POST", PROJECTS, {"slug": "third"}, saying="quota is 2")[0] == 403
    assert site.owner.ok("GET", "/api/v1/auth/entitlements")["max_projects"] == 2
    assert site.owner.refused("DELETE", f"{PROJECTS}/first", saying="main.yaml") == (409, "owned_elsewhere")
    assert new_site(releasePolicy="Gated").owner.refused("POST", PROJECTS, {"slug": "a"}) == (403, "RELEASE_GATE")


@pytest.fixture
def paying(new_site, provider):
    """Has a credential, and lets anyone sign up."""
    price = {"input": "1", "output": "1"}
    usual = {"type": "OpenAI", "baseUrl": provider.url, "credentialRef": {"name": "vendor", "key": "VENDOR"}}
    return new_site(
        resource("Provider", "managed", mode="Managed", models=[{"name": "paid", "price": price}], **usual),
        resource("Provider", "through", models=[{"name": "own", "price": price}], **usual),
        resource("Route", "routed", models=["routed"], targets=[{"provider": "through", "model": "own"}]),
        resource("Function", "called", targets=[{"provider": "through", "model": "own"}]),
        console={"signup": "Open"},
        policy={"limits": {"perProject": {"costPerDay": "10"}, "environments": {"production": {"costPerDay": "9"}}}},
        env={"VENDOR": "the-gateways-credential"},
    )


def test_a_key_from_an_open_signup_cannot_spend_the_gateways_credentials(paying, provider):
    stranger, first = paying.stranger("acme")
    project = stranger.ok("POST", PROJECTS, {"slug": "app"})["id"]
    assert project == f"{stranger.org}.app"
    for holder in (first, stranger.new_key(project=project, role="owner", scopes=["*"], org_id="default")):
        for model in ("paid", "routed", "called", "managed::any"):
            assert paying.chat(holder, model).status == 403
        assert paying.chat(holder, "own", authorization="Bearer their-own").status == 200
    for model in ("paid", "routed", "own"):
        stranger.page("POST", "/ui/playground", stranger.token, model=model, message="Hi")
    assert {it.headers.get("authorization") for it in provider.requests} == {"Bearer their-own"}

    assert stranger.refused("PATCH", f"{PROJECTS}/{project}", {"scopes": ["*"]})[0] == 400
    assert stranger.refused("PATCH", f"{PROJECTS}/{project}", {"limits": {"costPerDay": "11"}})[0] == 403
    assert stranger.ok("PATCH", f"{PROJECTS}/{project}", {"limits": {"costPerDay": "3"}})["limits"] == {
        "costPerDay": "3"
    }
    assert stranger.refused("POST", "/api/v1/keys", {"environment": "production"})[0] == 400
    assert stranger.refused("POST", "/api/v1/keys", {"token": "sk-no-key-required"})[0] == 400


def test_the_gateways_admin_can_pay_for_a_strangers_project_on_terms_that_they_cannot_change(paying):
    stranger, _ = paying.stranger("acme")
    project = stranger.ok("POST", PROJECTS, {"slug": "app"})["id"]
    terms = resource("Project", project, org=stranger.org, scopes=["provider:managed"], limits={"costPerDay": "1"})
    paying.owner.ok("POST", "/api/v1/config/deploy", terms)
    assert paying.chat(stranger.new_key(project=project), "paid").status == 200
    assert stranger.refused("PATCH", f"{PROJECTS}/{project}", {"limits": {}})[0] == 403
    assert seen(paying.owner) == set()
