"""Signing up and in, on each database that can keep accounts."""

import base64
import json
import socket
import sqlite3
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from .site import PASSWORD, Caller, key

ME = "/api/v1/auth/entitlements"


@pytest.fixture(params=["sqlite", "postgres"])
def database(request):
    return request.getfixturevalue("pooled_postgres").create() if request.param == "postgres" else None


@pytest.fixture
def start(new_site, database):
    def start(*resources, **options):
        stored = {"storage": database.storage(), "env": {"DATABASE_URL": database.url}} if database else {}
        return new_site(*resources, **stored, **options)

    return start


def sql(site, database, statement):
    if database:
        return database.sql(statement)
    with closing(sqlite3.connect(site.standalone.data / "accounts.sqlite")) as connection, connection:
        return connection.execute(statement).fetchall()


def log_in(site, email, password=PASSWORD):
    return site.nobody.enter("/api/v1/login", email=email, password=password)


def test_signup_is_closed_until_an_owners_key_invites_the_first_person(start, database):
    site = start()
    closed = site.nobody.enter("/api/v1/signup", email="ada@example.com", password=PASSWORD, org_slug="acme")
    assert closed.error == (403, "signup_closed")

    invitation = site.owner.ok("POST", "/api/v1/invitations", {"email": "Ada@Example.com", "role": "owner"})["token"]
    joining = {"password": PASSWORD, "invitation": invitation}
    assert site.nobody.enter("/api/v1/signup", email="eve@example.com", **joining).status == 400
    ada = site.nobody.admitted(site.nobody.enter("/api/v1/signup", email="ada@example.com", **joining))
    assert site.nobody.enter("/api/v1/signup", email="ada@example.com", **joining).status == 400
    assert (ada.ok("GET", ME)["role"], ada.org) == ("owner", "default")
    assert site.owner.items("/api/v1/invitations") == []

    [[stored]] = sql(site, database, "SELECT password FROM penstock_users")
    assert stored.startswith("$2b$12$")
    site.standalone.stop()
    site = start(home=site.standalone.home)
    assert Caller(site.nobody.url, ada.token).ok("GET", ME)["role"] == "owner"
    assert log_in(site, " ADA@example.com").status == 200
    assert log_in(site, "ada@example.com", "wrong password").body == log_in(site, "nobody@example.com").body
    assert not any(secret in site.standalone.log for secret in (PASSWORD, invitation, ada.token))


def test_a_token_is_signed_and_lasts_a_day(start, database):
    site = start()
    ada = site.owner.invite("ada@example.com", "viewer")
    header, payload, signature = ada.token.split(".")
    claims = json.loads(base64.urlsafe_b64decode(payload + "=="))
    assert claims["exp"] - claims["iat"] == 24 * 3600

    def encoded(value):
        return base64.urlsafe_b64encode(json.dumps(value).encode()).decode().rstrip("=")

    for forged in (f"{header}.{encoded(claims | {'org': 'x'})}.{signature}", f"{encoded({'alg': 'none'})}.{payload}."):
        assert Caller(ada.url, forged).refused("GET", ME)[0] == 401
    assert site.chat(ada).status == 401
    sql(site, database, f"UPDATE penstock_sessions SET until_ms = until_ms - {24 * 3600 * 1000}")
    assert ada.refused("GET", ME) == (401, "session_ended")


def test_an_address_has_ten_attempts_in_fifteen_minutes(start, database):
    site = start()

    def attempt(address):
        wrong = {"email": "ada@example.com", "password": "wrong"}
        return site.nobody.send("POST", "/api/v1/login", wrong, {"x-forwarded-for": address})

    # Only the entry that the trusted proxy added counts.
    assert [attempt(f"192.0.2.{forged}, 203.0.113.9").status for forged in range(11)] == [401] * 10 + [429]
    assert 800 < int(attempt("203.0.113.9").headers["retry-after"]) <= 900
    assert site.nobody.page("POST", "/ui/login", headers={"x-forwarded-for": "203.0.113.9"}, key="guess").status == 429
    assert attempt("203.0.113.10").status == 401
    sql(site, database, "UPDATE penstock_attempts SET at_ms = at_ms - 900000")
    assert attempt("203.0.113.9").status == 401


def test_a_forwarded_address_counts_only_from_a_trusted_proxy(new_site):
    site = new_site(console={"trustedProxies": ["10.0.0.0/8"]})
    assert [site.nobody.page("POST", "/ui/login", key="guess").status for _ in range(11)] == [401] * 10 + [429]


def test_a_removed_member_loses_access_at_once_and_their_keys_are_named(start):
    site = start()
    ada = site.owner.invite("ada@example.com", "admin")
    made = ada.new_key(id="hers", role="admin")
    made.new_key(id="through-hers")
    for id in ("rotated", "unseen"):
        site.owner.new_key(id=id)
    ada.ok("POST", "/api/v1/keys/rotated/rotate")
    theirs = ada.ok("POST", "/api/v1/invitations", {"email": "again@example.com", "role": "admin"})["token"]

    assert site.owner.ok("DELETE", f"/api/v1/members/{ada.id}") == {"keys": ["hers", "rotated", "through-hers"]}
    assert ada.refused("GET", "/api/traces") == (401, "session_ended")
    assert ada.page("GET", "/ui/keys", ada.token).headers["location"].startswith("/ui/login")
    assert log_in(site, "ada@example.com").status == 401
    assert (
        site.nobody.enter("/api/v1/signup", email="again@example.com", password=PASSWORD, invitation=theirs).status
        == 400
    )


def test_a_request_that_was_begun_before_a_removal_cannot_be_finished_after_it(site):
    ada, body = site.owner.invite("ada@example.com", "admin"), b'{"email": "again@example.com", "role": "admin"}'
    url = urlsplit(ada.url)
    with socket.create_connection((url.hostname, url.port), 30) as connection, connection.makefile("rb") as replies:
        head = f"POST /api/v1/invitations HTTP/1.1\r\nhost: {url.netloc}\r\nauthorization: Bearer {ada.token}\r\n"
        connection.sendall(f"{head}content-length: {len(body)}\r\nexpect: 100-continue\r\n\r\n".encode())
        assert (replies.readline().split()[1], replies.readline()) == (b"100", b"\r\n")
        site.owner.ok("DELETE", f"/api/v1/members/{ada.id}")
        connection.sendall(body)
        assert replies.readline().split()[1] == b"401"
    assert site.owner.items("/api/v1/invitations") == []


@pytest.mark.parametrize(("method", "path"), [("DELETE", ""), ("POST", "/rotate")])
def test_a_keys_invitation_ends_with_its_token(site, method, path):
    leaked = site.owner.new_key(role="owner")
    invitation = leaked.ok("POST", "/api/v1/invitations", {"email": "eve@example.com", "role": "owner"})["token"]
    assert len(site.owner.items("/api/v1/invitations")) == 1
    site.owner.ok(method, f"/api/v1/keys/{leaked.id}{path}")
    assert site.owner.items("/api/v1/invitations") == []
    assert (
        site.nobody.enter("/api/v1/signup", email="eve@example.com", password=PASSWORD, invitation=invitation).status
        == 400
    )


def test_a_new_role_counts_at_once_and_nobody_reaches_above_their_own(start):
    site = start()
    owner, admin = site.owner.invite("o@example.com", "owner"), site.owner.invite("a@example.com", "admin")
    for method, path, body in [
        ("POST", "/api/v1/invitations", {"email": "x@example.com", "role": "owner"}),
        ("PUT", f"/api/v1/members/{admin.id}", {"role": "owner"}),
        ("PUT", f"/api/v1/members/{owner.id}", {"role": "viewer"}),
        ("DELETE", f"/api/v1/members/{owner.id}", None),
    ]:
        assert admin.refused(method, path, body) == (403, "permission_denied")
    assert owner.refused("DELETE", f"/api/v1/members/{owner.id}", saying="last Owner") == (409, "conflict")

    owner.ok("PUT", f"/api/v1/members/{admin.id}", {"role": "viewer"})
    assert admin.ok("GET", ME)["permissions"] == ["analytics:read", "config:read"]


@pytest.mark.parametrize(
    "bound", [{"scopes": ["model:a"]}, {"limits": {"costPerDay": "1"}}, {"expiresAt": "2999-01-01T00:00:00Z"}], ids=str
)
def test_a_key_cannot_shed_its_bounds_by_inviting_itself(new_site, bound):
    holder = new_site(key("bound", role="Owner", **bound)).holder("bound")
    assert holder.refused("POST", "/api/v1/invitations", {"email": "me@example.com"}) == (403, "permission_denied")


def test_someone_in_two_organisations_switches_between_them(start):
    site = start(console={"signup": "Open"})
    founder, _ = site.stranger("acme")
    assert site.nobody.enter("/api/v1/signup", email="b@example.com", password=PASSWORD, org_slug="acme").status == 409
    assert (
        site.nobody.enter("/api/v1/signup", email="b@example.com", password=PASSWORD, org_slug="default").status == 409
    )
    assert founder.refused("POST", "/api/v1/auth/switch-org", {"org_id": "default"})[0] == 404

    site.owner.invite("owner@acme.example", "viewer")
    assert [(it["slug"], it["role"]) for it in founder.items("/api/v1/auth/orgs")] == [
        ("acme", "owner"),
        ("default", "viewer"),
    ]
    guest = founder.admitted(founder.send("POST", "/api/v1/auth/switch-org", {"org_id": "default"}))
    assert [(it["org_id"], it["role"]) for it in (guest.ok("GET", ME), founder.ok("GET", ME))] == [
        ("default", "viewer"),
        (founder.org, "owner"),
    ]


def test_a_new_password_ends_the_other_sessions_and_signing_out_ends_this_one(start):
    site = start()
    here = site.owner.invite("ada@example.com", "member")
    there, path = site.nobody.admitted(log_in(site, "ada@example.com")), "/api/v1/auth/password"
    assert here.refused("POST", path, {"password": "wrong", "new_password": "another one"}, saying="password")[0] == 400
    assert here.refused("POST", path, {"password": PASSWORD, "new_password": "é" * 37}, saying="72 bytes")[0] == 400
    here.ok("POST", path, {"password": PASSWORD, "new_password": "another one"})
    assert there.refused("GET", ME)[0] == 401
    assert [log_in(site, "ada@example.com", it).status for it in (PASSWORD, "another one")] == [401, 200]
    here.ok("POST", "/api/v1/logout")
    assert here.refused("GET", ME)[0] == 401


def test_a_session_from_a_key_ends_with_the_key(site):
    holder = site.owner.new_key()
    session = holder.session()
    assert holder.page("GET", "/ui/account", session).status == 200
    site.owner.ok("DELETE", f"/api/v1/keys/{holder.id}")
    assert holder.page("GET", "/ui/account", session).status == 303


def test_the_audit_log_has_who_did_what_for_one_organisation(start):
    site = start(console={"signup": "Open"})
    stranger, _ = site.stranger("acme")
    ada = site.owner.invite("ada@example.com", "admin")
    made = ada.new_key()
    ada.ok("DELETE", f"/api/v1/keys/{made.id}")
    ada.refused("DELETE", "/api/v1/keys/owner")

    events = ada.items("/api/v1/audit")
    assert [(it["actor"], it["action"], it["target"]) for it in events] == [
        ("ada@example.com", "key.revoke", made.id),
        ("ada@example.com", "key.create", made.id),
        ("ada@example.com", "member.join", ""),
        ("key owner", "invitation.create", "ada@example.com as Admin"),
    ]
    assert ada.items(f"/api/v1/audit?limit=1&before={events[0]['id']}") == events[1:2]
    assert [it["action"] for it in stranger.items("/api/v1/audit")] == ["key.create", "org.create"]


def test_two_proxies_share_sessions_and_nothing_changes_while_the_database_is_away(new_site, postgres):
    database = postgres.create()
    first, second = (new_site(storage=database.storage(), env={"DATABASE_URL": database.url}) for _ in range(2))
    ada = Caller(second.nobody.url, first.owner.invite("ada@example.com", "admin").token)
    assert ada.ok("GET", ME)["role"] == "admin"
    with database.away():
        assert ada.refused("GET", ME) == (503, "store_unavailable")
        assert second.owner.refused("POST", "/api/v1/keys", {}) == (503, "store_unavailable")
        assert second.chat(second.owner).status == 200
    assert [it["id"] for it in ada.items("/api/v1/keys")] == ["owner"]
    first.owner.ok("DELETE", f"/api/v1/members/{first.owner.items('/api/v1/members')[0]['id']}")
    assert ada.refused("GET", ME)[0] == 401
