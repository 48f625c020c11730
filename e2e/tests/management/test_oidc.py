"""Single sign-on: with a real provider built on Authlib, and with a stand-in that gets things wrong."""

import base64
import json
import time
from contextlib import closing
from urllib.parse import parse_qsl, urlencode, urlsplit

from oidc_provider_mock import run_server_in_thread

from providers import whole
from standalone import Client

from .site import CSRF, Caller

SECRET = "the client's secret"


def with_oidc(new_site, issuer, **settings):
    oidc = {"issuer": issuer, "clientId": "console", "clientSecretRef": {"name": "sso"}, "domains": ["example.com"]}
    return new_site(console={"url": "https://llm.example.com", "oidc": oidc | settings}, env={"CLIENT_SECRET": SECRET})


class SignIn:
    """The browser's part."""

    def __init__(self, site):
        self.site, started = site, site.nobody.page("GET", "/ui/oidc/start?next=/ui/requests")
        assert started.status == 303, started
        self.cookie, self.url = started.headers["set-cookie"].partition(";")[0], urlsplit(started.headers["location"])
        self.asked = dict(parse_qsl(self.url.query))

    def come_back(self, query):
        cookies = {"cookie": f"penstock_csrf={CSRF}; {self.cookie}"}
        with closing(Client(self.site.nobody.url, cookies)) as client:
            client.send("GET", f"/ui/oidc/callback?{query}")
            reply = client.connection.getresponse()
            self.status, self.text, self.next = reply.status, reply.read().decode(), reply.headers["location"]
        given = dict(it.partition(";")[0].split("=", 1) for it in reply.headers.get_all("set-cookie", []))
        return Caller(self.site.nobody.url, given.get("penstock_session", ""))


def test_people_join_by_domain_or_invitation_and_stay_out_once_removed(new_site):
    with run_server_in_thread() as server, closing(Client(f"http://127.0.0.1:{server.server_port}")) as provider:
        site = with_oidc(new_site, f"http://127.0.0.1:{server.server_port}", role="Developer")

        def sign_in(email):
            assert provider.request("PUT", f"/users/{email}", {"email": email, "email_verified": True}).status == 204
            flow, form = SignIn(site), {"content-type": "application/x-www-form-urlencoded"}
            agreed = provider.post(f"{flow.url.path}?{flow.url.query}", urlencode({"sub": email}).encode(), form)
            back = urlsplit(agreed.headers["location"])
            assert back._replace(query="").geturl() == "https://llm.example.com/ui/oidc/callback"
            person = flow.come_back(back.query)
            assert flow.next == ("/ui/requests" if person.token else None)
            return person.ok("GET", "/api/v1/auth/entitlements")["role"] if person.token else flow.status

        assert (sign_in("ada@example.com"), sign_in("grace@example.org")) == ("developer", 403)
        site.owner.ok("POST", "/api/v1/invitations", {"email": "grace@example.org", "role": "admin"})
        assert sign_in("grace@example.org") == "admin"
        [ada] = [it["id"] for it in site.owner.items("/api/v1/members") if it["email"] == "ada@example.com"]
        site.owner.ok("DELETE", f"/api/v1/members/{ada}")
        assert sign_in("ada@example.com") == 403
    assert SECRET not in site.standalone.log


def test_a_wrong_answer_signs_nobody_in(new_site, new_provider):
    provider, elsewhere = new_provider(), new_provider()
    site = with_oidc(new_site, provider.url)

    def sign_in(claims=None, metadata=None, state=None):
        usual = {"issuer": provider.url, "authorization_endpoint": f"{provider.url}/authorize"}
        provider.reply = whole(usual)
        flow = SignIn(site)
        right = {"iss": provider.url, "aud": "console", "exp": time.time() + 600, "nonce": flow.asked["nonce"]}
        right |= {"sub": "1", "email": "ada@example.com", "email_verified": True}
        payload = base64.urlsafe_b64encode(json.dumps(right | (claims or {})).encode()).decode().rstrip("=")
        both = usual | {"token_endpoint": f"{provider.url}/token", "id_token": f"e30.{payload}.x"}
        provider.reply = whole(both | (metadata or {}))
        person = flow.come_back(urlencode({"code": "c", "state": state or flow.asked["state"]}))
        return "signed in" if person.token else flow.text

    for wrong in ({"iss": elsewhere.url}, {"aud": "another"}, {"exp": 1}, {"nonce": "old"}, {"sub": ""}):
        assert f"with a wrong {next(iter(wrong))}" in sign_in(wrong)
    assert "has not verified" in sign_in({"email_verified": False})
    assert "not started in this browser" in sign_in(state="another's")
    assert "console.oidc.tokenUrl" in sign_in(metadata={"token_endpoint": f"{elsewhere.url}/token"})
    assert (elsewhere.requests, site.owner.items("/api/v1/members")) == ([], [])
    assert sign_in() == "signed in"
