"""Every route, called by every role and by a foreign tenant. A route without a row fails the first test.

A row's call is one that changes nothing, so its status for those who may make it is often a refusal of its input.
"""

from typing import NamedTuple

import pytest

from standalone import Standalone, resource
from testcluster import wait_for

from .site import Site, gateway, key

ROLES = ["viewer", "member", "developer", "manager", "admin", "owner"]
# Every name of the Gateway's own organisation has this in it, and the foreign tenant is never shown it.
MARK = "inhouse"


def keys(lowest):
    return {f"{role} key" for role in ROLES[ROLES.index(lowest) :]}


def people(lowest):
    return {f"{role} person" for role in ROLES[ROLES.index(lowest) :]}


LOCKED, FOREIGNER, FOREIGN_KEY, NOBODY = "locked admin key", "foreign owner", "foreign key", "nobody"
FOREIGN = {FOREIGNER, FOREIGN_KEY}
INSPECT = keys("viewer") | people("viewer")
READ = INSPECT | FOREIGN | {LOCKED}
PUBLIC = READ | {NOBODY}
CALL = READ - {"viewer key", "viewer person"}
PERSONS = people("viewer") | {FOREIGNER}
CONFIGURE = keys("admin") | people("admin")
MEMBERS = CONFIGURE | {FOREIGNER}
KEYS = MEMBERS | {"manager key", LOCKED}
PROJECTS = MEMBERS | {"manager key", "manager person"}
# Those who do not see the project, in which nobody is a member.
OUTSIDE = FOREIGN | (people("viewer") - people("admin"))


class Row(NamedTuple):
    may: set[str]
    status: int = 200
    id: str = ""
    body: object = None
    """JSON, or a form's fields."""
    hidden_from: set[str] = frozenset()
    """They get 404 where they would otherwise pass, or be refused by the project."""


TRACE, SESSION, PROJECT, KEY = "the trace", f"{MARK}-session", f"{MARK}-project", f"{MARK}-key"
SEES_PROJECT = READ - OUTSIDE


def of_project(may, status, body=None):
    return Row(may | OUTSIDE, status, PROJECT, body, OUTSIDE)


def of_key(body=None):
    # The key is an Admin's.
    return Row(KEYS - {"manager key"}, 409, KEY, body, FOREIGN)


def of_trace(may=READ, status=200, body=None):
    return Row(may, status, TRACE, body, OUTSIDE)


def reads(*paths, may=READ):
    return {f"GET {path}": Row(may) for path in paths}


ROWS = {
    **reads("/", "/api/health", may=PUBLIC),
    **reads("/api/traces", "/api/traces.csv", "/api/v1/sessions", "/api/v1/users/summary"),
    **reads(*(f"/api/analytics/{it}" for it in ("usage", "cost", "models", "keys", "summary"))),
    **reads(*(f"/api/v1/usage/{it}" for it in ("summary", "timeseries", "breakdown"))),
    "GET /api/traces/{id}": of_trace(),
    "GET /api/traces/{id}/replay": of_trace(),
    "POST /api/traces/{id}/fork": of_trace(),
    "POST /api/traces/{id}/feedback": of_trace(CALL, body={"score": 1}),
    "GET /api/v1/sessions/{id}/timeline": Row(READ, 200, SESSION, None, OUTSIDE),
    "POST /api/v1/ingest": Row(CALL, 400, body={"records": 1}),
    "POST /v1/traces": Row(CALL, 200, body={}),
    # Accounts
    "POST /api/v1/signup": Row(PUBLIC, 400),
    "POST /api/v1/login": Row(PUBLIC, 400),
    **reads("/api/v1/auth/orgs", "/api/v1/auth/entitlements"),
    "POST /api/v1/auth/switch-org": Row(PERSONS, 404, body={"org_id": "other"}),
    "POST /api/v1/auth/password": Row(PERSONS, 400, body={"password": "", "new_password": ""}),
    **reads("/api/v1/members", "/api/v1/invitations", "/api/v1/audit", may=MEMBERS),
    "PUT /api/v1/members/{id}": Row(MEMBERS, 204, "viewer person", {"role": "viewer"}, FOREIGN),
    "DELETE /api/v1/members/{id}": Row(MEMBERS, 404, "unknown"),
    "POST /api/v1/invitations": Row(MEMBERS, 400, body={"email": "", "role": "viewer"}),
    "DELETE /api/v1/invitations/{id}": Row(MEMBERS, 404, "unknown"),
    # Resources
    **{
        route: row
        for path in ("/api/gateway-keys", "/api/v1/keys")
        for route, row in {
            f"GET {path}": Row(KEYS),
            f"POST {path}": Row(KEYS, 400, body={"role": "none"}),
            f"DELETE {path}/{{id}}": of_key(),
            f"POST {path}/{{id}}/rotate": of_key(),
        }.items()
    },
    "GET /api/v1/projects": Row(READ),
    "POST /api/v1/projects": Row(PROJECTS, 400),
    "GET /api/v1/projects/{id}": of_project(SEES_PROJECT, 200),
    "PATCH /api/v1/projects/{id}": of_project(CONFIGURE, 409, {"name": "New"}),
    "DELETE /api/v1/projects/{id}": of_project(CONFIGURE, 409),
    "GET /api/v1/projects/{id}/members": of_project(CONFIGURE, 200),
    "PUT /api/v1/projects/{id}/members/{user}": of_project(CONFIGURE, 400, {"role": "viewer"}),
    "DELETE /api/v1/projects/{id}/members/{user}": of_project(CONFIGURE, 404),
    **reads("/api/v1/providers", "/api/v1/releases", may=INSPECT),
    **reads("/api/v1/config", "/api/v1/releases/diff", may=CONFIGURE),
    "POST /api/v1/providers": Row(CONFIGURE, 400),
    "PUT /api/v1/providers/default": Row(CONFIGURE, 409, body={"provider_name": MARK}),
    "PATCH /api/v1/providers/{id}": Row(CONFIGURE, 409, MARK),
    "DELETE /api/v1/providers/{id}": Row(CONFIGURE, 409, MARK),
    "POST /api/v1/config/deploy": Row(CONFIGURE, 400),
    "POST /api/v1/releases": Row(CONFIGURE, 409),
    "POST /api/v1/releases/rollback": Row(CONFIGURE, 409),
    # Pages
    **reads(
        *(f"/ui/{it}" for it in ("console.css", "console.js", "brand.css", "icon.svg", "login", "signup")), may=PUBLIC
    ),
    "GET /ui/": Row(PUBLIC, 308),
    "POST /ui/login": Row(PUBLIC, 401, body={"key": "wrong"}),
    "POST /ui/signup": Row(PUBLIC, 400),
    "GET /ui/oidc/start": Row(PUBLIC, 404),
    "GET /ui/oidc/callback": Row(PUBLIC, 403),
    "GET /ui/account": Row(READ),
    **reads("/ui", "/ui/requests", "/ui/sessions", "/ui/users", "/ui/properties", "/ui/routes", "/ui/experiments"),
    **reads("/ui/guardrails", "/ui/limits", "/ui/projects"),
    "GET /ui/requests/{id}": of_trace(),
    "GET /ui/sessions/{id}": Row(READ, 200, SESSION, None, OUTSIDE),
    "POST /ui/account/org": Row(PERSONS, 404, body={"org": "other"}),
    "POST /ui/account/password": Row(PERSONS, 400),
    **reads("/ui/members", "/ui/audit", may=MEMBERS),
    "POST /ui/members/{id}/role": Row(MEMBERS, 303, "viewer person", {"role": "viewer"}, FOREIGN),
    "POST /ui/members/{id}/remove": Row(MEMBERS, 404, "unknown"),
    "POST /ui/invitations": Row(MEMBERS, 400, body={"role": "viewer"}),
    "POST /ui/invitations/{id}/withdraw": Row(MEMBERS, 404, "unknown"),
    "GET /ui/keys": Row(KEYS),
    "POST /ui/keys": Row(KEYS, 400, body={"role": "none"}),
    "POST /ui/keys/{id}/rotate": of_key(),
    "POST /ui/keys/{id}/revoke": of_key(),
    "GET /ui/projects/new": Row(PROJECTS),
    "POST /ui/projects/new": Row(PROJECTS, 400),
    "GET /ui/projects/{id}/settings": of_project(CONFIGURE, 200),
    "POST /ui/projects/{id}/settings": of_project(CONFIGURE, 409, {"name": "New"}),
    "POST /ui/projects/{id}/members": of_project(CONFIGURE, 404),
    "POST /ui/projects/{id}/delete": of_project(CONFIGURE, 409),
    **reads("/ui/providers", "/ui/releases", may=INSPECT),
    "POST /ui/providers": Row(CONFIGURE, 400),
    "POST /ui/providers/default": Row(CONFIGURE, 409, body={"provider": MARK}),
    "GET /ui/providers/{id}/settings": Row(CONFIGURE, 200, MARK),
    "POST /ui/providers/{id}/settings": Row(CONFIGURE, 409, MARK),
    "POST /ui/providers/{id}/delete": Row(CONFIGURE, 409, MARK),
    "GET /ui/playground": Row(CALL),
    "POST /ui/playground": Row(CALL, 400, body={"temperature": "warm"}),
    **reads("/ui/config", "/ui/config/download", "/ui/releases/diff", may=CONFIGURE),
    "POST /ui/config": Row(CONFIGURE, 400),
    "POST /ui/releases": Row(CONFIGURE, 409),
    "POST /ui/releases/rollback": Row(CONFIGURE, 409),
    # These end the sessions, so they are last.
    "POST /api/v1/logout": Row(READ, 204),
    "POST /ui/logout": Row(PUBLIC, 303),
}


class World:
    def __init__(self, standalone):
        self.site = site = Site(standalone)
        self.callers = {f"{role} key": site.holder(role) for role in ROLES}
        self.callers |= {f"{role} person": site.owner.invite(f"{role}@{MARK}.example", role) for role in ROLES}
        self.callers |= {LOCKED: site.holder(KEY), NOBODY: site.nobody}
        self.callers[FOREIGNER], self.callers[FOREIGN_KEY] = site.stranger("theirs")
        self.sessions = {name: caller.session() for name, caller in self.callers.items()}
        labels = {"x-penstock-session-id": SESSION, "x-penstock-user-id": MARK, f"x-penstock-property-{MARK}": MARK}
        answer = site.chat(site.holder(KEY), MARK, **labels, **{"x-penstock-run-id": MARK})
        self.ids = {TRACE: answer.headers["x-penstock-request-id"], "viewer person": self.callers["viewer person"].id}
        wait_for(lambda: site.owner.items("/api/traces"), "the record")

    def call(self, name, route, headers=None, **fields):
        (method, path), row, caller = route.split(), ROWS[route], self.callers[name]
        path = path.format(id=self.ids.get(row.id, row.id), user=self.ids["viewer person"])
        if path.startswith("/ui"):
            return caller.page(method, path, self.sessions[name], headers, **(row.body or {}) | fields)
        return caller.send(method, path, row.body, {"x-forwarded-for": f"192.0.2.{list(self.callers).index(name)}"})


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    standalone = Standalone(
        tmp_path_factory.mktemp("roles"),
        [
            gateway({"signup": "Open"}, policy={"logging": {"captureBodies": True}}),
            *(key(role, role=role.title()) for role in ROLES),
            key(KEY, role="Admin", project=PROJECT, limits={"costPerDay": "1"}),
            resource("Project", PROJECT, limits={"costPerDay": "1"}),
            resource("Provider", MARK, type="Mock", models=[{"name": "listed"}]),
            resource("Route", MARK, project=PROJECT, models=[MARK], targets=[{"provider": MARK}]),
        ],
        env={},
    )
    try:
        yield World(standalone)
    finally:
        standalone.stop()


def test_every_route_has_a_row(world):
    document = world.site.nobody.ok("GET", "/api/openapi.json")
    routes = {f"{method.upper()} {path}" for path, methods in document["paths"].items() for method in methods}
    assert routes | set(document["x-penstock-pages"]) == set(ROWS)


@pytest.mark.parametrize("route", [route for route in ROWS if route.startswith("POST /ui")])
def test_a_form_is_refused_without_its_token_or_from_another_site(world, route):
    for headers, fields in [
        ({}, {"csrf": "d" * 32}),
        ({"cookie": f"penstock_session={world.sessions['owner person']}"}, {"csrf": ""}),
        ({"origin": "http://localhost:1"}, {}),
        ({"sec-fetch-site": "same-site"}, {}),
    ]:
        answer = world.call("owner person", route, headers, **fields)
        assert answer.status == 403
        assert b"This form " in answer.body


def test_the_api_takes_no_cookie(world):
    assert world.site.nobody.page("GET", "/api/traces", world.sessions["owner person"]).status == 401


@pytest.mark.parametrize("route", ROWS)
def test_only_those_who_may_get_through(world, route):
    row, is_page = ROWS[route], " /ui" in route
    answers = {name: world.call(name, route) for name in world.callers}

    def expected(name):
        if name in row.may:
            return 404 if name in row.hidden_from else row.status
        return 403 if name != NOBODY else 303 if is_page else 401

    assert {name: answer.status for name, answer in answers.items()} == {name: expected(name) for name in answers}
    if is_page and NOBODY not in row.may:
        assert answers[NOBODY].headers["location"].startswith("/ui/login")
    if is_page:
        assert all("default-src 'none'" in it.headers["content-security-policy"] for it in answers.values())
    assert [name for name in (*FOREIGN, NOBODY) if MARK.encode() in answers[name].body] == []
