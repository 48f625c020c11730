"""What one request, and a gateway's state just now, look like."""

import json
import time

import pytest
from playwright.sync_api import expect
from traffic.log.proxies import MODELS, Api, id_of, labels, priced
from traffic.resources import bearer, key, mock, route, token

from providers import whole

from .reading import request_ids, rows, tiles, visit

CAPTURE = {"captureBodies": True}


def turns(page):
    return page.locator(".turn").evaluate_all("all => all.map(it => [...it.children].map(it => it.textContent))")


def test_a_failover_shows_in_the_request_and_in_its_routes_health(serve, page, new_provider):
    down, up = new_provider(), new_provider("from the second")
    down.reply = whole({"error": {"message": "overloaded"}}, 503)
    providers = priced(down.url, name="down"), priced(up.url, name="up"), mock("idle", suspended=True)
    gateway = serve(*providers, route("m", "down", "up", "idle"), logging=CAPTURE)
    id = id_of(gateway.chat("m"))
    record = Api(gateway.console_url).record(id)

    visit(page, f"{gateway.console_url}/ui/requests/{id}")
    assert turns(page) == [["user", "Hi"], ["assistant", "from the second"]]
    attempts = [(it["Target"], it["Outcome"]) for it in rows(page, "Attempts")]
    assert attempts == [("down m", "503 upstream_error"), ("up m", "200 ok")]
    assert [it["Stage"] for it in rows(page, "Stages")] == [stage["name"] for stage in record["stages"]]

    branches = visit(page, f"{gateway.console_url}/ui/routes").locator(".flow li")
    assert branches.locator(".badge").all_inner_texts() == [
        "Failing: 1 in a row",
        "Healthy",
        "Suspended, or lacks a Secret",
    ]
    assert branches.locator("> strong").all_inner_texts() == ["0%", "100%", "0%"]


def test_a_replay_tells_each_turn_once(serve, page, provider):
    gateway, messages = serve(priced(provider.url), logging=CAPTURE), [{"role": "system", "content": "Be brief"}]
    for question in ("one", "two"):
        messages.append({"role": "user", "content": question})
        id = id_of(gateway.chat("m", labels(session_id="s"), messages=messages, stream=question == "two"))
        Api(gateway.console_url).record(id)
        messages.append({"role": "assistant", "content": "Hello"})
    assert turns(visit(page, f"{gateway.console_url}/ui/sessions/s")) == [list(it.values()) for it in messages]


def events(*each):
    return "".join(f"data: {json.dumps(it)}\n\n" for it in each)


def chat_piece(**function):
    return {"choices": [{"delta": {"tool_calls": [{"function": function}]}}]}


ARGUMENTS = '{"city":"Oslo"}'
CHAT = {"role": "assistant", "tool_calls": [{"function": {"name": "weather", "arguments": ARGUMENTS}}]}
USE = {"role": "assistant", "content": [{"type": "tool_use", "name": "weather", "input": {"city": "Oslo"}}]}
ITEM = {"type": "function_call", "name": "weather", "arguments": ARGUMENTS}
# A request, a whole reply and a stream.
TOOL_CALLS = {
    "chat": (
        {"messages": [CHAT, {"role": "tool", "content": "Rain"}]},
        {"choices": [{"message": CHAT}]},
        events(chat_piece(name="weather", arguments=ARGUMENTS[:5]), chat_piece(arguments=ARGUMENTS[5:])),
    ),
    "messages": (
        {"messages": [USE, {"role": "user", "content": [{"type": "tool_result", "content": "Rain"}]}]},
        USE,
        events(
            {"type": "content_block_start", "content_block": {"type": "tool_use", "name": "weather", "input": {}}},
            {"type": "content_block_delta", "delta": {"type": "input_json_delta", "partial_json": ARGUMENTS}},
        ),
    ),
    "responses": (
        {"input": [ITEM, {"type": "function_call_output", "output": "Rain"}]},
        {"output": [ITEM]},
        events(*({"type": f"response.output_item.{it}", "item": ITEM} for it in ("added", "done"))),
    ),
}


@pytest.mark.parametrize("format", TOOL_CALLS)
def test_calls_of_tools_are_turns(serve, page, format):
    api, (request, *replies) = Api(serve(mock("p"), logging=CAPTURE).console_url), TOOL_CALLS[format]
    call = ["tool call", f"weather {ARGUMENTS}"]
    for id in api.ingest(*({"request_body": request, "response_body": reply} for reply in replies)):
        assert turns(visit(page, f"{api.url}/ui/requests/{id}")) == [call, ["tool", "Rain"], call]


def test_limits_show_what_is_used_and_what_is_spent(serve, new_page):
    gateway = serve(mock("p", models=MODELS), key("app", limits={"totalRequests": 2, "requestsPerMinute": 10}))
    assert [gateway.chat("m", bearer(token("app"))).status for _ in range(2)] == [200, 200]
    page = visit(new_page(extra_http_headers=bearer(token("app"))), f"{gateway.console_url}/ui/limits")
    shown = [
        (it["Limit"], it["Used"], it["Of"], it["State"]) for it in rows(page, "Budgets") + rows(page, "Rate limits")
    ]
    assert shown == [("Requests in all", "2", "2", "Spent"), ("Requests a minute", "2", "10", "Within")]


def test_a_page_says_when_it_has_read_only_the_newest_records_and_can_read_all(serve, page):
    api, start = Api(serve(mock("p")).console_url), time.time() - 30_000

    def call(number, **tags):
        return {"timestamp": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(start + number)), "tags": tags}

    [needle] = api.ingest(call(0, user_id="early", plan="rare"))
    for batch in range(26):
        api.ingest(*(call(1 + batch * 1000 + at, user_id="late") for at in range(1000)))
    api.reaches(26_001, timeout=120)

    assert [it["User"] for it in rows(visit(page, f"{api.url}/ui/users"), "Users")] == ["late"]
    expect(page.locator(".notice")).to_contain_text("reads at most 25,000 records")
    with page.expect_navigation():
        page.get_by_role("link", name="Add up the whole period").click()
    assert {it["User"]: it["Requests"] for it in rows(page, "Users")} == {"late": "26,000", "early": "1"}
    assert tiles(visit(page, f"{api.url}/ui"))["Requests"] == "26,001"

    assert request_ids(visit(page, f"{api.url}/ui/requests?property=plan:rare")) == []
    with page.expect_navigation():
        page.get_by_role("link", name="Search further").click()
    assert request_ids(page) == [needle]
