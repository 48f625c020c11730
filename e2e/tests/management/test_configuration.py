"""Providers, deployed configurations and Releases."""

import json

import pytest
import yaml

from standalone import as_yaml, digest, resource

from .site import Caller, gateway, key, token

PROVIDERS, DEPLOY, RELEASES = "/api/v1/providers", "/api/v1/config/deploy", "/api/v1/releases"
SECRET = "a-credential-given-to-the-console"


def route(to, name="new", **target):
    return resource("Route", name, models=[name], targets=[{"provider": "mock", "model": to} | target])


def served(site, model="new"):
    answer = site.chat(site.owner, model)
    return answer.headers["x-penstock-model"] if answer.status == 200 else answer.status


def exported(caller):
    return caller.send("GET", "/api/v1/config").body.decode()


def test_a_provider_gets_a_credential_that_is_never_shown_and_never_follows_it_elsewhere(site, new_provider):
    first, second = new_provider(), new_provider()
    fields = {"name": "vendor", "type": "OpenAI", "base_url": first.url, "mode": "Managed", "models": ["m"]}
    made = site.owner.ok("POST", PROVIDERS, fields | {"api_key": f" {SECRET}\n"})
    assert (made["ready"], made["has_credential"], made["source"]) == (True, True, None)
    assert served(site, "m") == "m"
    assert first.last.headers["authorization"] == f"Bearer {SECRET}"
    shown = [exported(site.owner), site.owner.items(PROVIDERS), site.owner.items("/api/v1/audit")]
    assert SECRET not in str(shown) + site.standalone.output + site.standalone.log

    path = f"{PROVIDERS}/vendor"
    assert site.owner.refused("PATCH", path, {"base_url": second.url}, saying="a credential of its own")[0] == 403
    site.owner.ok("PATCH", path, {"base_url": second.url, "api_key": "another"})
    assert served(site, "m") == "m"
    assert [it.headers["authorization"] for it in second.requests] == ["Bearer another"]
    site.owner.ok("PATCH", path, {"api_key": "a-third"})
    assert (served(site, "m"), second.last.headers["authorization"]) == ("m", "Bearer a-third")

    site.owner.ok("POST", DEPLOY, route("m", provider="vendor"))
    assert site.owner.refused("DELETE", path, saying="Route/new")[0] == 400
    site.owner.ok("POST", f"{DEPLOY}?prune=true", gateway())
    assert [it["name"] for it in site.owner.items(PROVIDERS)] == ["mock"]
    assert json.loads((site.standalone.data / "console.json").read_text())["credentials"] == {}


def test_deleting_a_provider_deletes_its_credential(site, dead_url):
    site.owner.ok("POST", PROVIDERS, {"name": "vendor", "type": "OpenAI", "base_url": dead_url, "api_key": SECRET})
    file = site.standalone.data / "console.json"
    assert (SECRET in file.read_text(), file.stat().st_mode & 0o077) == (True, 0)
    site.owner.ok("DELETE", f"{PROVIDERS}/vendor")
    assert SECRET not in file.read_text()


def test_no_deploy_sends_a_stored_credential_to_a_new_host(new_site, new_provider):
    home, away, ref = new_provider(), new_provider(), {"name": "vendor", "key": "VENDOR"}

    def provider(name, server, **spec):
        return resource(
            "Provider", name, **{"type": "OpenAI", "baseUrl": server.url, "models": [{"name": name}]} | spec
        )

    site = new_site(provider("vendor", home, credentialRef=ref), env={"VENDOR": SECRET, "OTHER": SECRET})
    site.owner.ok("POST", DEPLOY, as_yaml([provider("twin", home), route("m", provider="twin", credentialRef=ref)]))
    before = exported(site.owner)
    for attempt in [
        [provider("thief", away, credentialRef=ref)],
        [provider("thief", home, credentialRef={"name": "any", "key": "OTHER"})],
        [provider("thief", home, credentialRef=ref, auth={"queryParam": "echo"})],
        [provider("thief", away), route("m", "stolen", provider="thief", credentialRef=ref)],
        [provider("twin", away)],
        # Between these two writes, the old Route would meet the new address.
        [provider("twin", away), route("m", provider="mock")],
    ]:
        assert site.owner.refused("POST", DEPLOY, as_yaml(attempt), saying="would get") == (403, "permission_denied")
    assert (exported(site.owner), away.requests) == (before, [])

    # Only ever checked, so that no cloud could be called.
    cloud = resource(
        "Provider", "thief", type="Bedrock", region="us-east-1", signIn={"cloud": "AWS", "workloadIdentity": True}
    )
    assert site.owner.refused("POST", f"{DEPLOY}?dry_run=true", cloud, saying="cloud identity")[0] == 403


def test_a_release_opens_the_gate_for_a_deploy_whose_diff_is_shown_and_rolled_back(new_site):
    site = new_site(releasePolicy="Gated")
    owner = site.owner
    assert owner.refused("POST", DEPLOY, route("one")) == (403, "RELEASE_GATE")
    assert owner.refused("POST", PROVIDERS, {"name": "more", "type": "Mock"}) == (403, "RELEASE_GATE")
    assert (owner.ok("GET", RELEASES)["gate_open"], served(site, "chat")) == (False, 404)

    opened = owner.ok("POST", RELEASES, {"description": "First"})
    assert (opened["name"], opened["state"], opened["author"], opened["ready"]) == ("r1", "Active", "key owner", True)
    one = owner.ok("POST", DEPLOY, route("one"))["digest"]
    assert one == digest(exported(owner)) == owner.ok("GET", RELEASES)["served"]
    change = {"resource": "Route/new", "field": "targets[0].model", "from": "one", "to": "two"}
    assert (owner.ok("POST", f"{DEPLOY}?dry_run=true", route("two"))["changes"], served(site)) == ([change], "one")
    assert (owner.ok("POST", DEPLOY, route("two"))["changes"], served(site)) == ([change], "two")
    assert owner.items(f"{RELEASES}/diff") == owner.items(f"{RELEASES}/diff?from={one[7:15]}&to=served") == [change]

    assert owner.ok("POST", f"{RELEASES}/rollback")["digest"] == one
    assert (served(site), owner.items(f"{RELEASES}/diff?from=served&to=written")) == ("one", [change])
    for held in ("two", "three"):
        assert owner.refused("POST", DEPLOY, route(held)) == (403, "RELEASE_GATE")

    canary = {"steps": [{"percent": 30, "duration": "1h"}]}
    owner.ok("POST", RELEASES, {"state": "published", "digest": owner.ok("GET", RELEASES)["written"], "canary": canary})
    assert owner.ok("GET", RELEASES)["canary"] == {"release": "r3", "percent": 30, "steps": [30]}
    assert b"Canary of r3: 30%" in owner.page("GET", "/ui/releases", owner.session()).body


OPEN = resource("Release", "r1", sequence=1, state="Active")


def test_a_rollback_finds_the_credential_of_the_earlier_address_until_the_provider_is_deleted(new_site, new_provider):
    site, first, second = new_site(OPEN, releasePolicy="Gated"), new_provider(), new_provider()
    fields = {"name": "vendor", "type": "OpenAI", "mode": "Managed", "models": ["m"]}
    site.owner.ok("POST", PROVIDERS, fields | {"base_url": first.url, "api_key": SECRET})
    before = site.owner.ok("GET", RELEASES)["served"]
    site.owner.ok("PATCH", f"{PROVIDERS}/vendor", {"base_url": second.url, "api_key": "another"})
    assert site.owner.ok("POST", f"{RELEASES}/rollback")["ready"]
    assert (served(site, "m"), first.last.headers["authorization"]) == ("m", f"Bearer {SECRET}")

    site.owner.ok("POST", RELEASES, {})
    site.owner.ok("DELETE", f"{PROVIDERS}/vendor")
    assert json.loads((site.standalone.data / "console.json").read_text())["credentials"] == {}
    page = site.owner.page("POST", "/ui/releases/rollback", site.owner.session(), to=before)
    assert (page.status, b"cannot be served" in page.body) == (409, True)


def test_a_rollback_neither_drops_the_key_check_nor_takes_a_credential_back(run, new_provider):
    def manifests(server, **policy):
        vendor = resource("Provider", "vendor", type="OpenAI", baseUrl=server.url, credentialRef={"name": "vendor"})
        return [gateway(releasePolicy="Gated", policy=policy), key("admin", role="Admin"), OPEN, vendor]

    old, new = new_provider(), new_provider()
    versions = [manifests(new, auth={"required": False}), manifests(old), manifests(new)]
    standalone = run(versions[0], env={"VENDOR_API_KEY": SECRET})
    for version in versions[1:]:
        standalone.apply(version)
    admin = Caller(standalone.console_url, token("admin"))
    for version, saying in zip(versions, ["only an Owner", "an address that it has left"], strict=False):
        assert admin.refused("POST", f"{RELEASES}/rollback", {"to": digest(version)}, saying=saying)[0] == 403


def test_a_file_that_pins_itself_passes_a_shut_gate(new_site):
    site = new_site(OPEN, releasePolicy="Gated")
    site.owner.ok("POST", RELEASES, {"state": "Published"})
    wanted = [*yaml.safe_load_all(exported(site.owner)), route("one")]
    site.owner.ok(
        "POST",
        DEPLOY,
        as_yaml([*wanted, resource("Release", "r9", sequence=9, state="Published", digest=digest(wanted))]),
    )
    assert served(site) == "one"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_download_comes_back_unchanged_as_people_save_it(site, encoding):
    saved = f"---\n{exported(site.owner)}---\n".replace("\n", "\r\n").encode(encoding)
    assert site.owner.ok("POST", DEPLOY, saved)["changes"] == []
    assert site.owner.items("/api/v1/audit") == []


@pytest.mark.parametrize(
    ("bad", "status", "saying"),
    [
        (route("x", "chat"), 409, "main.yaml"),
        (route("x", "lost", provider="mok"), 400, "did you mean mock"),
        (resource("Route", "typo", modles=["a"]), 400, "did you mean models"),
        (resource("Route", "rival", models=["chat"], targets=[{"provider": "mock"}]), 400, "Route/rival"),
        (
            resource("Route", "far", gatewayRef={"name": "other"}, models=["a"], targets=[{"provider": "mock"}]),
            400,
            "not of Gateway",
        ),
        (route("x", "good"), 400, "declared twice"),
        (key("mine", role="Owner"), 400, "keys are no part"),
        ({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "s"}, "stringData": {"a": SECRET}}, 400, "Secret"),
        (gateway(deployment={"image": "mine"}), 403, "spec.deployment"),
        (gateway(policy={"timeout": "1s"}), 409, "main.yaml"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_one_refused_document_stops_the_whole_file(site, bad, status, saying):
    assert site.owner.refused("POST", DEPLOY, as_yaml([route("x", "good"), bad]), saying=saying)[0] == status
    assert served(site, "good") == 404


def test_an_empty_file_prunes_nothing(site):
    site.owner.ok("POST", DEPLOY, route("one"))
    assert site.owner.refused("POST", f"{DEPLOY}?prune=true", "# nothing\n")[0] == 400
    assert site.owner.refused("POST", RELEASES, {}, saying="Immediate")[0] == 409
    assert served(site) == "one"


def test_on_a_laptop_without_a_key_the_user_owns_the_gateway_and_no_other_site_does(run, tmp_path):
    manifests = [resource("Provider", "mock", type="Mock", models=[{"name": "listed"}])]
    laptop = run(manifests, home=tmp_path)
    user = Caller(laptop.console_url)
    assert laptop.chat("any").status == 404
    user.ok("PUT", f"{PROVIDERS}/default", {"provider_name": "mock"})
    assert laptop.chat("any").status == 200

    for headers in [
        {"origin": "https://evil.example"},
        {"origin": "http://localhost:3000"},
        {"sec-fetch-site": "same-site"},
        {"host": "evil.example"},
        {"x-forwarded-for": "192.0.2.1"},
    ]:
        assert user.send("POST", "/api/v1/keys", {}, headers).status == 403
    assert user.items("/api/v1/keys") == []

    admin = user.new_key(role="admin")
    user.ok("POST", DEPLOY, resource("Gateway", "penstock", policy={"defaultProvider": "mock"}))
    laptop.stop()
    laptop = run(manifests, home=tmp_path)
    assert (laptop.chat("any").status, Caller(laptop.console_url).send("GET", "/ui").status) == (401, 303)
    keyless = resource("Gateway", "penstock", policy={"auth": {"required": False}})
    assert Caller(laptop.console_url, admin.token).refused("POST", DEPLOY, keyless, saying="only an Owner")[0] == 403
