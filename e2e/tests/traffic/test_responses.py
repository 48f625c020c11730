"""State of the Responses API stays with the account that issued it."""

import re

import pytest

import answers
from providers import whole

from .resources import RESPONSES, route, upstream

REASONING = {"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": "sealed-by-the-first"}
QUESTION = {"role": "user", "content": "And then?"}
DOWN = whole({"error": "down"}, 503)


@pytest.fixture
def balanced(first, second):
    return upstream("a", first.url), upstream("b", second.url), route("m", "a", "b", strategy="RoundRobin")


def respond(gateway, **fields):
    return gateway.post(RESPONSES, {"model": "m", "input": "Hi"} | fields)


@pytest.mark.parametrize("streams", [False, True])
def test_a_stored_response_stays_with_its_issuer(serve, balanced, first, second, streams):
    gateway = serve(*balanced)
    respond(gateway)
    id = re.search(r"resp_\w+", respond(gateway, stream=streams).body.decode())[0]
    assert [respond(gateway, previous_response_id=id).served_by for _ in range(4)] == ["b"] * 4
    for method, rest in [("GET", ""), ("GET", "/input_items?limit=1"), ("POST", "/cancel"), ("DELETE", "")]:
        assert gateway.request(method, f"{RESPONSES}/{id}{rest}").served_by == "b"
        assert (second.last.method, second.last.target) == (method, f"{RESPONSES}/{id}{rest}")
    second.reply = DOWN
    assert respond(gateway, previous_response_id=id).status == 503
    assert len(first.requests) == 1


def test_another_process_finds_the_issuer(serve, balanced, first, second):
    missing = whole({"error": {"message": "no such response"}}, 404)
    first.reply = missing
    gateway = serve(*balanced)
    assert [respond(gateway, previous_response_id="resp_elsewhere").served_by for _ in range(2)] == ["b", "b"]
    assert [request.method for request in first.requests] == ["GET"]
    second.reply = missing
    assert respond(gateway, previous_response_id="resp_nowhere").error == (404, "response_not_found")


def test_an_issuer_that_is_no_longer_a_target_is_a_clear_error(serve, balanced, second):
    gateway = serve(*balanced, route("only-b", "b"))
    id = respond(gateway).json["id"]
    assert respond(gateway, model="only-b", previous_response_id=id).error == (410, "issuer_gone")
    assert not second.requests


def test_encrypted_items_go_to_their_issuer_or_are_removed(serve, balanced, first, second):
    first.script(whole(answers.response("") | {"output": [REASONING]}))
    gateway = serve(*balanced)
    respond(gateway, store=False)
    assert [respond(gateway, input=[REASONING, QUESTION]).served_by for _ in range(4)] == ["a"] * 4
    assert first.last.json["input"] == [REASONING, QUESTION]
    first.reply = DOWN
    assert respond(gateway, input=[REASONING, QUESTION]).served_by == "b"
    assert second.last.json["input"] == [QUESTION]
