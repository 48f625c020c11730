"""A standalone gateway with its console's API, and the people and keys that call it."""

import hashlib
import itertools
from collections.abc import Mapping
from contextlib import closing
from typing import Any
from urllib.parse import urlencode

from standalone import Client, Response, Standalone, resource

PASSWORD = "correct horse battery"
CSRF = "c" * 32
# Tests call from addresses of their own choice, since an address has ten attempts.
BEHIND_PROXY = {"trustedProxies": ["127.0.0.0/8"]}
_addresses = (f"198.51.{number // 256}.{number % 256}" for number in itertools.count())


def token(name: str) -> str:
    return f"the-token-of-the-key-{name}"


def key(name: str, **spec: Any) -> dict[str, Any]:
    return resource("GatewayKey", name, tokenSha256=hashlib.sha256(token(name).encode()).hexdigest(), **spec)


def gateway(console: Mapping[str, Any] | None = None, **spec: Any) -> dict[str, Any]:
    return resource(
        "Gateway", "penstock", **{"releasePolicy": "Immediate", "console": BEHIND_PROXY | dict(console or {})} | spec
    )


class Caller:
    """Calls a console with one token, or with none."""

    def __init__(self, url: str, token: str = "") -> None:
        self.url, self.token, self.id, self.org = url, token, "", "default"

    def send(self, method: str, path: str, body: object = None, headers: Mapping[str, str] | None = None) -> Response:
        own = {"authorization": f"Bearer {self.token}"} if self.token else {}
        with closing(Client(self.url, own)) as client:
            return client.request(method, path, body.encode() if isinstance(body, str) else body, headers)

    def ok(self, method: str, path: str, body: object = None) -> Any:
        answer = self.send(method, path, body)
        assert answer.status in (200, 201, 204), answer
        return answer.json if answer.body else None

    def refused(self, method: str, path: str, body: object = None, *, saying: str = "") -> tuple[int, str | None]:
        answer = self.send(method, path, body)
        assert answer.status >= 400, answer
        assert saying in answer.json["error"], answer
        return answer.error

    def items(self, path: str) -> list[Any]:
        return list(self.ok("GET", path)["items"])

    def enter(self, path: str, **body: str) -> Response:
        """Signs up or logs in, from an address that has not tried before."""
        return self.send("POST", path, body, {"x-forwarded-for": next(_addresses)})

    def admitted(self, answer: Response) -> "Caller":
        assert answer.status in (200, 201), answer
        person = Caller(self.url, answer.json["token"])
        person.id, person.org = answer.json["user"]["id"], answer.json["org"]["id"]
        return person

    def invite(self, email: str, role: str) -> "Caller":
        """The person, once they have joined."""
        invitation = self.ok("POST", "/api/v1/invitations", {"email": email, "role": role})["token"]
        return self.admitted(
            Caller(self.url).enter("/api/v1/signup", email=email, password=PASSWORD, invitation=invitation)
        )

    def new_key(self, **fields: Any) -> "Caller":
        made = self.ok("POST", "/api/gateway-keys", fields)
        holder = Caller(self.url, made["token"])
        holder.id, holder.org = made["id"], made["org_id"]
        return holder

    def page(
        self, method: str, path: str, session: str = "", headers: Mapping[str, str] | None = None, **fields: str
    ) -> Response:
        """As a browser would, with cookies in place of the token."""
        usual = {"cookie": f"penstock_csrf={CSRF}; penstock_session={session}", "x-forwarded-for": next(_addresses)}
        body = urlencode({"csrf": CSRF} | fields) if method == "POST" else None
        return Caller(self.url).send(method, path, body, usual | dict(headers or {}))

    def session(self) -> str:
        """What a browser would have in its cookie after signing in."""
        if self.token.startswith("eyJ") or not self.token:
            return self.token
        answer = self.page("POST", "/ui/login", key=self.token)
        assert answer.status == 303, answer
        return answer.headers["set-cookie"].partition(";")[0].removeprefix("penstock_session=")


class Site:
    """Its manifests have the key `owner`."""

    def __init__(self, standalone: Standalone) -> None:
        self.standalone, self.nobody = standalone, Caller(standalone.console_url)
        self.owner = self.holder("owner")

    def holder(self, name: str) -> Caller:
        return Caller(self.nobody.url, token(name))

    def stranger(self, slug: str) -> tuple[Caller, Caller]:
        """The Owner of a new organisation, and its first key."""
        answer = self.nobody.enter("/api/v1/signup", email=f"owner@{slug}.example", password=PASSWORD, org_slug=slug)
        return self.nobody.admitted(answer), Caller(self.nobody.url, answer.json["api_key"])

    def chat(self, caller: Caller, model: str = "chat", **headers: str) -> Response:
        return self.standalone.chat(model, {"x-penstock-key": caller.token} | headers)
