"""A Provider's settings: whose credential it gets, at which URL, and what else goes with it."""

from urllib.parse import parse_qs

import pytest

from providers import whole
from standalone import CHAT
from testcluster import wait_for

from .resources import MESSAGES, bearer, credential, key, route, token, upstream

DOWN = whole({"error": "down"}, 503)
BETAS = {"anthropic-version": "2031-01-01", "anthropic-beta": "known-1,new-2"}


def test_passthrough_forwards_the_callers_credential_and_never_the_stored_one(serve, provider):
    gateway = serve(upstream("p", provider.url, mode="Passthrough", routePrefix="/p"), key("app"))
    for path in (CHAT, "/p/v1/files"):
        assert gateway.chat("m", bearer(token("app")), path).error == (401, "provider_credential_required")
    assert not provider.requests
    assert gateway.chat("m", bearer("callers-own") | {"x-penstock-key": token("app")}).status == 200
    assert provider.last.headers["authorization"] == "Bearer callers-own"
    assert token("app").encode() not in provider.last.raw


def test_passthrough_does_not_take_a_second_gateway_key_for_a_credential(serve, provider):
    gateway = serve(upstream("p", provider.url, mode="Passthrough"), key("app"), key("other"))
    for second in (token("app"), token("other"), "sk-pst-" + "0" * 64):
        assert gateway.chat("m", bearer(second) | {"x-penstock-key": token("app")}).status == 401
    assert not provider.requests


@pytest.mark.parametrize("path", [CHAT, MESSAGES, "/p/v1/files"], ids=["native", "translated", "forwarded"])
@pytest.mark.parametrize(("name", "value"), [("cookie", "session=a; region=b"), ("x-session", "a")])
def test_passthrough_takes_a_cookie_or_a_forwarded_header_for_a_credential(serve, provider, path, name, value):
    gateway = serve(upstream("p", provider.url, mode="Passthrough", routePrefix="/p", forwardHeaders=["X-Session"]))
    assert gateway.chat("p::m", {"x-other": "a", name: ""}, path, max_tokens=9).status == 401
    assert gateway.chat("p::m", {name: value}, path, max_tokens=9).status == 200
    assert provider.last.headers[name] == value
    assert "authorization" not in provider.last.headers


def test_the_consoles_cookies_are_no_credential_and_never_go_upstream(serve, provider):
    gateway = serve(upstream("p", provider.url, mode="Passthrough"))
    assert gateway.chat("m", {"cookie": "penstock_session=s"}).error == (401, "provider_credential_required")
    assert gateway.chat("m", {"cookie": "penstock_session=s; theirs=a; penstock_csrf=c"}).status == 200
    assert provider.last.headers["cookie"] == "theirs=a"


@pytest.mark.parametrize(("listed", "sent"), [([], None), (["Cookie"], "theirs=a")])
def test_beside_an_api_key_cookies_go_upstream_only_if_they_are_listed(serve, provider, listed, sent):
    gateway = serve(upstream("p", provider.url, mode="Passthrough", forwardHeaders=listed))
    assert gateway.chat("m", bearer("callers-own") | {"cookie": "theirs=a"}).status == 200
    assert provider.last.headers.get("cookie") == sent


@pytest.mark.parametrize("name", ["cookie", "x-session"])
def test_callers_without_an_api_key_share_no_cached_answer_and_no_pause(serve, provider, name):
    passthrough = upstream("p", provider.url, mode="Passthrough", lists="m", forwardHeaders=["X-Session"])
    gateway = serve(passthrough, cache={"mode": "Always"})
    replies = [gateway.chat("m", {name: f"user={who}"}) for who in "aba"]
    assert [reply.headers["x-penstock-cache"] for reply in replies] == ["miss", "miss", "hit"]

    provider.script(whole({"error": "slow down"}, 429, {"retry-after": "200"}))
    assert [gateway.chat("m", {name: f"user={who}"}).status for who in "cdc"] == [429, 200, 429]


def test_a_callers_cookie_never_goes_to_a_fallback(serve, first, second):
    first.reply = DOWN
    gateway = serve(upstream("a", first.url, mode="Passthrough", fallback=["managed"]), upstream("managed", second.url))
    assert gateway.chat("a::m", {"cookie": "session=callers-own"}).served_by == "managed"
    assert b"callers-own" not in second.last.raw


@pytest.mark.parametrize(("mode", "model"), [("Managed", "direct"), ("Passthrough", "routed")])
def test_managed_mode_and_routes_use_the_stored_credential(serve, provider, mode, model):
    serve(upstream("p", provider.url, mode=mode), route("routed", "p")).chat(model, bearer("callers-own"))
    assert provider.last.headers["authorization"] == f"Bearer {credential('p')}"
    assert b"callers-own" not in provider.last.raw


def test_a_callers_credential_never_goes_to_a_fallback(serve, first, second, provider):
    first.reply = DOWN
    gateway = serve(
        upstream("a", first.url, mode="Passthrough", fallback=["passthrough", "managed"]),
        upstream("passthrough", provider.url, mode="Passthrough"),
        upstream("managed", second.url),
    )
    assert gateway.chat("a::m", bearer("callers-own"), f"{CHAT}?key=callers-own").served_by == "managed"
    assert b"callers-own" not in second.last.raw
    assert not provider.requests


def test_a_suspended_provider_is_sent_nothing(serve, first, second):
    gateway = serve(
        upstream("off", first.url, suspended=True, fallback=["on"]),
        upstream("on", second.url),
        route("both", "off", "on"),
        route("alone", "off"),
    )
    assert [gateway.chat(model).served_by for model in ("off::m", "both")] == ["on", "on"]
    assert gateway.chat("alone").error == (503, "no_target")
    assert gateway.get(f"/gw/{first.host}/x").error == (503, "no_target")
    assert not first.requests


def test_only_the_operation_is_appended_to_a_url_with_a_path(serve, provider):
    cases = [
        ("OpenAI", "", {}, CHAT, CHAT),
        ("OpenAI", "/", {}, CHAT, CHAT),
        ("OpenAI", "/v1", {}, CHAT, CHAT),
        ("OpenAI", "/v1/", {}, CHAT, CHAT),
        ("OpenAI", "/api/paas/v4", {}, CHAT, "/api/paas/v4/chat/completions"),
        ("OpenAI", "", {"pathPrefix": "/deployments/d"}, CHAT, "/deployments/d/chat/completions"),
        ("OpenAI", "/base/", {"pathPrefix": "/d/"}, CHAT, "/base/d/chat/completions"),
        ("OpenAI", "", {"queryParams": {"api-version": "1"}}, f"{CHAT}?api-version=2", f"{CHAT}?api-version=1"),
        ("Anthropic", "", {}, f"{MESSAGES}?beta=true", f"{MESSAGES}?beta=true"),
        ("Anthropic", "/anthropic/v1", {}, MESSAGES, "/anthropic/v1/messages"),
        ("Ollama", "", {}, "/api/chat", "/api/chat"),
        ("Ollama", "/v1", {}, "/api/generate", "/api/generate"),
    ]
    gateway = serve(
        *(upstream(f"p{n}", provider.url + base, type, **spec) for n, (type, base, spec, *_) in enumerate(cases))
    )
    for number, (*_, path, _) in enumerate(cases):
        gateway.chat(f"p{number}::m", path=path)
    assert [request.target for request in provider.requests] == [target for *_, target in cases]


@pytest.mark.parametrize(
    ("type", "auth", "header", "scheme"),
    [
        ("OpenAI", {}, "authorization", "Bearer "),
        ("Anthropic", {}, "x-api-key", ""),
        ("OpenAI", {"auth": {"header": "api-key"}}, "api-key", ""),
        ("Anthropic", {"auth": {"header": "Authorization"}}, "authorization", "Bearer "),
        ("OpenAI", {"auth": {"scheme": "Token"}}, "authorization", "Token "),
    ],
)
def test_the_credential_goes_in_one_header(serve, provider, type, auth, header, scheme):
    serve(upstream("p", provider.url, type, **auth)).chat("m", path=CHAT if type == "OpenAI" else MESSAGES)
    assert provider.last.headers[header] == scheme + credential("p")
    assert provider.last.raw.count(credential("p").encode()) == 1


def test_a_credential_in_the_query_is_encoded_and_stays_out_of_errors(serve, provider, dead_url):
    auth, value = {"queryParam": "key"}, "s3cr3t&b=c+d/e"
    providers = upstream("p", provider.url, auth=auth), upstream("dead", dead_url, auth=auth)
    gateway = serve(*providers, env={"P_API_KEY": value, "DEAD_API_KEY": value})
    gateway.chat("p::m")
    assert parse_qs(provider.last.query) == {"key": [value]}
    assert "authorization" not in provider.last.headers
    assert b"s3cr3t" not in gateway.chat("dead::m").body
    wait_for(lambda: "attempt failed" in gateway.log, "the log line")
    assert "s3cr3t" not in gateway.log


def test_headers_model_mapping_and_default_model_are_applied(serve, provider):
    settings = {"headers": {"User-Agent": "ours"}, "modelMapping": {"short": "vendor/long"}, "defaultModel": "short"}
    gateway = serve(upstream("p", provider.url, **settings))
    gateway.chat("short", {"user-agent": "theirs"})
    gateway.post(CHAT, {"messages": []}, {"x-penstock-provider": "p"})
    assert [(each.json["model"], each.headers["user-agent"]) for each in provider.requests] == [
        ("vendor/long", "ours")
    ] * 2


def test_a_route_prefix_serves_the_providers_whole_api(serve, provider):
    gateway = serve(upstream("p", f"{provider.url}/base", routePrefix="/vendor"))
    assert gateway.request("DELETE", "/vendor/v1/files/f1?purge=1").status == 200
    assert (provider.last.method, provider.last.target) == ("DELETE", "/base/files/f1?purge=1")
    assert gateway.get("/vendor-other/v1/files").status == 404


def test_anthropic_gets_its_beta_flags_and_version_unchanged(serve, provider):
    gateway = serve(upstream("a", provider.url, "Anthropic"), upstream("o", provider.url))
    gateway.chat("m", BETAS, MESSAGES)
    assert BETAS.items() <= provider.last.headers.items()
    gateway.chat("m", BETAS)
    assert not BETAS.keys() & provider.last.headers.keys()


@pytest.mark.parametrize(("accepted", "sent"), [(["known-1"], "known-1"), ([], None)])
def test_beta_flags_are_filtered_for_each_provider(serve, provider, accepted, sent):
    serve(upstream("p", provider.url, "Anthropic", anthropicBetas=accepted)).chat("m", BETAS, MESSAGES)
    assert provider.last.headers.get("anthropic-beta") == sent


@pytest.mark.parametrize(("type", "path"), [("OpenAI", CHAT), ("Anthropic", MESSAGES), ("Ollama", "/api/chat")])
def test_no_byte_of_a_body_changes_but_the_models_name(serve, provider, type, path):
    body = rb"""{ "z": 1.50, "enable_thinking" :true, "big": 123456789012345678901234567890, "lone": "\ud83d",
      "messages": [{"role": "new", "content": [{"type": "unheard_of", "model": "alias"}]}],
      "model" : "%b" , "a": 1e400 }"""
    gateway = serve(upstream("p", provider.url, type), route("alias", {"provider": "p", "model": "real"}))
    for model in (b"alias", b"real"):
        assert gateway.post(path, body % model).status == 200
        assert provider.last.body == body % b"real"
