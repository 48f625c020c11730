"""Each tenant's names hold a word of its own, which must be on no page of another."""

import re

import pytest
from traffic.log.proxies import MODELS, Api, id_of, labels
from traffic.resources import bearer, key, mock, route, token

from standalone import resource

from .reading import PATHS

# Each project's organisation.
TENANTS = {"apple": "default", "birch": "default", "cedar": "other", "daisy": "other"}
LIMITS = {"costPerMonth": "50"}


def resources(name, org):
    variants = [{"name": f"{name}-variant", "provider": "p", "model": "m", "weight": 100}]
    return [
        resource("Project", name, org=org, scopes=["*"], limits=LIMITS),
        resource("Function", f"{name}-function", project=name, strategy="Experiment", variants=variants),
        route(f"{name}-route", "p", project=name),
        key(name, project=name, environment="production", limits=LIMITS),
    ]


@pytest.fixture
def traffic(serve):
    gateway = serve(
        *(mock("p", models=MODELS), route("shared-route", "p"), key("home"), key("away", org="other")),
        *(each for tenant in TENANTS.items() for each in resources(*tenant)),
        logging={"captureBodies": True},
        pii={"mode": "RedactUpstream"},
        limits={"environments": {"production": {"costPerMonth": "777"}}},
    )
    ids = {}
    for name in TENANTS:
        headers = labels(user_id=f"{name}-user", session_id=f"{name}-session", **{f"property_{name}": name})
        said = [{"role": "user", "content": f"{name} at ana@example.com"}]
        reply = gateway.chat(f"{name}-function", bearer(token(name)) | headers, messages=said)
        assert reply.status == 200
        ids[name] = Api(gateway.console_url).using(name).record(id_of(reply))["id"]
    return Api(gateway.console_url), ids


def read(api, path):
    reply = api.request("GET", path)
    assert reply.status == 200, path
    return reply.body.decode()


def named(text):
    return {name for name in TENANTS if name in text}


def test_a_key_sees_its_project_or_its_organisation_and_no_more(traffic):
    api, ids = traffic
    for viewer, own in (
        {"home": {"apple", "birch"}, "away": {"cedar", "daisy"}} | {it: {it} for it in TENANTS}
    ).items():
        for path in PATHS:
            page = read(api.using(viewer), path)
            assert named(page) == named(page[page.index("<main") :]) == own, (viewer, path)
        for name, id in ids.items():
            statuses = {
                api.using(viewer).get(it).status for it in (f"/ui/requests/{id}", f"/ui/sessions/{name}-session")
            }
            assert statuses == {200 if name in own else 404}, (viewer, name)
            if name not in own:
                assert {api.using(viewer).get(path, project=name).status for path in PATHS} == {403}, (viewer, name)


def test_a_chosen_project_narrows_every_page_but_the_comparison(traffic):
    api = traffic[0].using("home")
    for path in PATHS:
        page = read(api, f"{path}?project=apple")
        page = page[page.index("<main") :]
        assert named(page) == ({"apple", "birch"} if path == "/ui/projects" else {"apple"}), path
        links = re.findall(r'href="(/ui[^"]*)"', page)
        assert [link for link in links if "project=" not in link] == [], path


def test_the_gateways_own_settings_are_not_shown_to_another_organisation(traffic):
    api, _ = traffic
    for path, own in {
        "routes": "shared-route",
        "limits": "$777",
        "projects": "$777",
        "guardrails": "Blocklist",
    }.items():
        assert own in read(api.using("home"), f"/ui/{path}")
        assert own not in read(api.using("away"), f"/ui/{path}")
    assert "$777" not in read(api.using("apple"), "/ui/limits")
