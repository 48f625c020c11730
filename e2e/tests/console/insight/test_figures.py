"""The pages agree with the API, on each store."""

from urllib.parse import urlencode

import pytest
from traffic.log.history import DAY, floor
from traffic.log.proxies import MODELS, id_of, labels
from traffic.resources import mock

from standalone import resource

from .reading import number, request_ids, rows, tiles, visit


@pytest.fixture
def show(history, new_page):
    page = new_page(extra_http_headers=history.api.headers)
    return lambda path, **query: visit(page, f"{history.api.url}{path}?{urlencode(query)}")


def since(history, days):
    return (floor(history.now, "day") - (days - 1) * DAY).date().isoformat()


def dollars(amount):
    return pytest.approx(amount, abs=0.0051)


def groups(history, by, **filters):
    found = history.api.read("/api/v1/usage/breakdown", group_by=by, since=since(history, 30), **filters)["groups"]
    return [it for it in found if it["key"]]


@pytest.mark.parametrize("days", [7, 30])
@pytest.mark.parametrize("filters", [{}, {"project": "shop"}, {"user_id": "bo"}, {"property": "plan:pro"}], ids=str)
def test_the_overview(history, show, days, filters):
    sums = history.api.read("/api/v1/usage/summary", since=since(history, days), **filters)
    page = show("/ui", range=f"{days}d", **filters)
    shown = tiles(page)
    assert number(shown["Requests"]) == sums["request_count"] > 0
    assert shown["Errors"] == f"{sums['error_count'] / sums['request_count']:.1%}"
    assert number(shown["Spend"]) == dollars(sums["total_cost_usd"])
    latency = number(shown["Median latency"]) * (1 if shown["Median latency"].endswith("ms") else 1000)
    assert latency == pytest.approx(sums["p50_latency_ms"], rel=0.01)
    assert sum(number(row["Requests"]) for row in rows(page, "Models")) == sums["request_count"]

    steps = page.get_by_role("img", name="Requests, in steps").locator("title").all_text_contents()
    drawn = [number(line.split(": ")[1]) for step in steps for line in step.splitlines()[1:]]
    assert sum(drawn) == sums["request_count"]


def test_requests_keep_their_filters_in_the_address_from_page_to_page(history, show):
    page = show("/ui/requests", range="30d")
    page.get_by_label("Provider").select_option("q")
    page.get_by_label("Property").fill("plan:pro")
    with page.expect_navigation():
        page.get_by_role("button", name="Filter").click()
    assert page.url.endswith("?range=30d&provider=q&property=plan%3Apro")
    listed = request_ids(page)
    while (older := page.get_by_role("link", name="Older")).count():
        listed += request_ids(visit(page, history.api.url + older.get_attribute("href")))
    assert len(listed) > 100
    assert listed == history.api.ids(since=since(history, 30), provider="q", property="plan:pro")


def test_sessions_and_their_replay(history, show):
    sessions = history.api.read("/api/v1/sessions", since=since(history, 30), limit=100)["sessions"]
    shown = rows(show("/ui/sessions", range="30d"), "Sessions")
    shown += rows(show("/ui/sessions", range="30d", offset=50), "Sessions")
    assert [(it["Session"], it["User"], number(it["Requests"]), number(it["Tokens"])) for it in shown] == [
        (it["session_id"], it["user_id"], it["request_count"], it["total_tokens"]) for it in sessions
    ]
    id = max(sessions, key=lambda it: it["request_count"])["session_id"]
    entries = history.api.read(f"/api/v1/sessions/{id}/timeline")["entries"]
    replayed = [each for offset in (0, 25) for each in request_ids(show(f"/ui/sessions/{id}", offset=offset))]
    assert replayed == [entry["request_id"] for entry in entries]


@pytest.mark.parametrize(("sort", "sort_by"), [("", "total_cost"), ("recent", "last_seen")])
def test_users(history, show, sort, sort_by):
    users = history.api.read("/api/v1/users/summary", since=since(history, 30), sort_by=sort_by)["users"]
    shown = rows(show("/ui/users", range="30d", sort=sort), "Users")
    assert [(it["User"], number(it["Requests"]), number(it["Sessions"]), number(it["Spend"])) for it in shown] == [
        (it["user_id"], it["request_count"], it["session_count"], dollars(it["total_cost_usd"])) for it in users
    ]


@pytest.mark.parametrize(
    ("path", "table", "column", "by"),
    [
        ("/ui/properties", "plan", "Value", "property:plan"),
        ("/ui/projects", "Projects", "Project", "project"),
    ],
)
def test_breakdowns(history, show, path, table, column, by):
    shown = rows(show(path, range="30d"), table)
    assert len(shown) == 2
    assert [(it[column], number(it["Requests"]), number(it["Spend"])) for it in shown] == [
        (it["key"], it["request_count"], dollars(it["total_cost_usd"])) for it in groups(history, by)
    ]


def test_a_project_against_the_rest(history, show):
    page, projects = show("/ui/projects", range="30d", project="shop"), groups(history, "project")
    shop = projects[0]
    assert (shop["key"], tiles(page)["Rank by spend"]) == ("shop", "1 of 2")
    assert number(tiles(page)["Cost per 1M tokens"]) == dollars(shop["total_cost_usd"] / shop["total_tokens"] * 1e6)
    [environment] = rows(page, "Cost by environment")
    assert (environment["Environment"], number(environment["Spend"])) == ("production", dollars(shop["total_cost_usd"]))


def test_variants_guards_and_the_cache(start, page):
    variants = [{"name": name, "provider": "p", "model": model, "weight": 50} for name, model in ("am", ("b", "big"))]
    gateway = start(
        mock("p", models=MODELS),
        resource("Function", "try", strategy="Experiment", variants=variants),
        pii={"mode": "RedactUpstream"},
        firewall={"blocklist": ["forbidden"]},
        cache={"mode": "Auto"},
    )
    api = gateway.api

    def say(text, **fields):
        return id_of(gateway.chat("m", messages=[{"role": "user", "content": text}], **fields))

    for user in range(30):
        id = id_of(gateway.chat("try", labels(user_id=str(user))))
        assert api.post(f"/api/traces/{id}/feedback", {"score": user % 3 / 2}).status == 200
    blocked, redacted = say("a forbidden word"), [say("I am ana@example.com") for _ in range(2)]
    _, hit = (say("the same", temperature=0) for _ in range(2))
    lookalike = api.ingest({"tags": {"note": '"findings":[{"action":"blocked"'}, "path": '/"cache":"hit"'})
    api.reaches(35 + len(lookalike))

    shown = rows(visit(page, f"{api.url}/ui/experiments"), "try")
    found = api.read("/api/v1/usage/breakdown", group_by="variant", route="function::try")["groups"]
    assert {it["Variant"].split()[0]: (number(it["Requests"]), number(it["Feedback"])) for it in shown} == {
        it["key"]: (it["request_count"], pytest.approx(it["avg_feedback"], abs=0.006)) for it in found
    }
    shares = visit(page, f"{api.url}/ui/routes").locator(".flow li > strong").all_inner_texts()
    assert shares == [it["Share"] for it in shown]

    assert tiles(visit(page, f"{api.url}/ui/guardrails")) == {"Blocked": "1", "Flagged": "0", "Redacted": "2"}
    assert sorted(request_ids(page)) == sorted([blocked, *redacted])
    assert request_ids(visit(page, f"{api.url}/ui/guardrails?guard=blocked")) == [blocked]
    assert request_ids(visit(page, f"{api.url}/ui/requests?cache=hit")) == [hit]
