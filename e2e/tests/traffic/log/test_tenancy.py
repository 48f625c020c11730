"""Who may read what."""

import hashlib

import pytest

from standalone import resource

from ..resources import bearer, key, mock, token
from .proxies import INGEST, Api, id_of, labels

TENANTS = [
    mock("mock"),
    *(resource("Project", name) for name in ("shop", "blog")),
    resource("Project", "lab", org="acme", scopes=["*"]),
    *(key(name, project=name) for name in ("shop", "blog", "lab")),
    *(key("own"), key("acme", org="acme")),
]
LISTS = [
    "/api/traces",
    "/api/traces.csv",
    *(f"/api/analytics/{name}" for name in ("usage", "cost", "models", "keys", "summary")),
    *(f"/api/v1/usage/{name}" for name in ("summary", "timeseries", "breakdown")),
    "/api/v1/sessions",
    "/api/v1/users/summary",
]


def calls(gateway):
    """One of each key, all with the same labels."""
    same = labels(user_id="u", session_id="s", trace_group_id="g", property_a="b")
    ids = {name: id_of(gateway.chat(f"by-{name}", bearer(token(name)) | same)) for name in ("shop", "blog", "lab")}
    ids |= {name: gateway.api.using(name).ingest({"model": f"by-{name}"})[0] for name in ("own", "acme")}
    for name, id in ids.items():
        assert (
            gateway.api.using(name).post(INGEST, {"request_id": id, "tags": {"user_id": "u", "session_id": "s"}}).status
            == 200
        )
    return ids


def test_every_list_and_sum_has_the_keys_tenant_and_no_other(start):
    gateway = start(*TENANTS)
    ids, using = calls(gateway), gateway.api.using
    for api, seen in [
        (using("shop"), ["shop"]),
        (using("own"), ["shop", "blog", "own"]),
        (using("own", project_id="blog"), ["blog"]),
        (using("own", project_id="default"), ["own"]),
        (using("lab"), ["lab"]),
        (using("acme"), ["lab", "acme"]),
        (using("acme", project_id="default"), ["acme"]),
    ]:
        expected, models = {ids[name] for name in seen}, sorted(f"by-{name}" for name in seen)
        assert set(api.ids()) == set(api.ids(user_id="u")) == expected
        assert {it["request_id"] for it in api.read("/api/v1/sessions/s/timeline")["entries"]} == expected
        assert api.read("/api/v1/sessions")["sessions"][0]["models"] == models
        assert api.read("/api/v1/users/summary")["users"][0]["models_used"] == models
        assert {it["id"] for it in api.read(f"/api/traces/{ids[seen[0]]}/replay")["checkpoints"]} <= expected
        assert api.read("/api/analytics/summary")["total_requests"] == len(seen)
        assert api.read("/api/v1/usage/summary", session_id="s")["request_count"] == len(seen)

    # Whatever is asked, the answer is that for a tenant with no records.
    for path in LISTS:
        nothing = using("shop").get(path, model="none")
        others = {"project": "blog", "key": "lab", "api_key_hash": hashlib.sha256(token("blog").encode()).hexdigest()}
        assert [using("shop").get(path, **{name: it}).body for name, it in others.items()] == [nothing.body] * 3
        assert (nothing.status, using("own").get(path, project="lab").body) == (200, nothing.body)


def test_another_tenants_id_is_like_one_that_does_not_exist(start):
    gateway = start(*TENANTS)
    ids, api = calls(gateway), gateway.api.using("shop")
    gateway.api.using("blog").ingest({"tags": {"session_id": "theirs"}})
    before = gateway.api.using("blog").record(ids["blog"])

    def answers(id):
        replies = [
            api.get(f"/api/traces/{id}"),
            api.get(f"/api/traces/{id}/replay"),
            api.post(f"/api/traces/{id}/fork"),
        ]
        replies += [
            api.get(f"/api/traces/{ids['shop']}/replay", checkpoint_id=id),
            api.post(f"/api/traces/{ids['shop']}/fork", {"checkpoint_id": id}),
        ]
        return [(reply.status, reply.json["error"]) for reply in replies]

    expected = [(404, "trace not found")] * 3 + [(404, "checkpoint not found")] * 2
    assert answers(ids["blog"]) == answers(ids["lab"]) == answers("req_" + "0" * 32) == answers("x") == expected
    assert api.get("/api/v1/sessions/theirs/timeline").status == 404
    assert api.post(f"/api/traces/{ids['blog']}/feedback", {"score": 0}).status == 404
    assert api.post(INGEST, {"request_id": ids["blog"], "tags": {"user_id": "x"}}).status == 404
    assert gateway.api.using("blog").record(ids["blog"]) == before
    for name, project in [("shop", "blog"), ("own", "lab"), ("acme", "shop")]:
        assert gateway.api.using(name, project_id=project).get("/api/traces").error == (403, "project_denied")


def test_reading_and_reporting_take_a_key_and_its_permission(start):
    gateway = start(mock("mock"), key("app"), key("viewer", role="Viewer"), key("off", suspended=True))
    [id], viewer = gateway.api.using("app").ingest({}), gateway.api.using("viewer")
    for path in [*LISTS, f"/api/traces/{id}", f"/api/traces/{id}/replay"]:
        assert [gateway.api.get(path).status, gateway.api.using("off").get(path).status] == [401, 401]
        assert viewer.get(path).status == 200
    for header in ("x-penstock-key", "x-api-key"):
        assert Api(gateway.console_url, {header: token("viewer")}).post(f"/api/traces/{id}/fork").status == 200
    for path, body in [(INGEST, {"provider": "p"}), (f"/api/traces/{id}/feedback", {"score": 1})]:
        assert [gateway.api.post(path, body).status, viewer.post(path, body).status] == [401, 403]
    assert [gateway.api.get(path).status for path in ("/", "/api/health", "/api/openapi.json")] == [200] * 3


@pytest.mark.parametrize("driver", ["sqlite"], indirect=True)
def test_any_page_may_call_with_a_key_and_only_local_ones_without(start):
    gateway = start(mock("mock"), key("app"), auth={"required": False, "header": "X-Team"})
    foreign = {"origin": "https://pages.example"}
    preflight = gateway.api.request("OPTIONS", "/api/traces", **foreign)
    allowed, refused = (api.request("GET", "/api/traces", **foreign) for api in (gateway.api.using("app"), gateway.api))
    assert (preflight.status, allowed.status, refused.error) == (204, 200, (403, "origin_not_allowed"))
    for reply in (preflight, allowed, refused):
        assert reply.headers["access-control-allow-origin"] == "*"
        assert reply.headers["access-control-allow-methods"] == "GET, POST, PUT, PATCH, DELETE, OPTIONS"
        named = set(reply.headers["access-control-allow-headers"].lower().split(", "))
        assert named >= {"content-type", "authorization", "x-api-key", "x-penstock-key", "x-team"}
    assert gateway.api.request("GET", "/api/traces", origin="http://localhost:3000").status == 200
    assert gateway.api.request("GET", "/api/traces", host="rebound.example").status == 403
