"""What a request holds while it is open, and what is refused because it cannot be counted."""

import contextlib
import json

import pytest

from providers import stall, whole
from standalone import CHAT, Client, prompt
from testcluster import wait_for

from ..resources import MESSAGES, RESPONSES, key, route, upstream
from .accounts import as_key, budget, call, priced, settles, why

OUTPUT_ONLY = {"input": "0", "output": "1000000"}


@contextlib.contextmanager
def left_open(gateway, provider, body, path=CHAT):
    before = len(provider.requests)
    provider.script(stall)
    with contextlib.closing(Client(gateway.url, as_key())) as client:
        client.send("POST", path, body)
        wait_for(lambda: len(provider.requests) > before, "the call to arrive")
        yield


@pytest.mark.parametrize(
    ("path", "fields", "held"),
    [
        (CHAT, {}, 4096),
        (CHAT, {"max_tokens": 64000}, 4096),
        (CHAT, {"max_completion_tokens": 100, "n": 3}, 300),
        (CHAT, {"max_completion_tokens": 1, "max_tokens": 100}, 100),
        (CHAT, {"max_tokens": 0}, 4096),
        (CHAT, {"max_output_tokens": 1}, 4096),
        (MESSAGES, {"max_completion_tokens": 1, "max_tokens": 100}, 100),
        (RESPONSES, {"max_output_tokens": 100}, 100),
        (RESPONSES, {"max_tokens": 1}, 4096),
    ],
    ids=str,
)
def test_the_output_that_is_held_is_capped_and_no_stray_field_shrinks_it(start, provider, path, fields, held):
    gateway = start(priced(provider.url, OUTPUT_ONLY), key("k", limits={"costPerMonth": "9000"}))
    with left_open(gateway, provider, prompt("m", **fields), path):
        assert (budget(gateway, "held"), budget(gateway, "used"), budget(gateway, "limit")) == (held, 0, 9000)


def test_a_hold_is_a_token_for_three_bytes_at_the_dearest_targets_price(start, provider):
    gateway = start(
        priced(provider.url, OUTPUT_ONLY),
        priced(provider.url, {"input": "1000000", "output": "2000000"}, "dear"),
        route("m", "p", "dear"),
        key("k", limits={"costPerMonth": "90000"}),
        limits={"holdOutputTokens": 5000},
    )
    with left_open(gateway, provider, json.dumps(prompt("m", max_tokens=64000)).encode().ljust(1200)):
        assert budget(gateway, "held") == 400 + 2 * 5000


def test_a_budget_that_is_only_held_asks_for_a_retry(start, provider):
    gateway = start(priced(provider.url, OUTPUT_ONLY), key("k", limits={"costPerMonth": "100"}))
    with left_open(gateway, provider, prompt("m", stream=True)):
        refusal = call(gateway)
        assert (refusal.error, refusal.headers["retry-after"]) == ((429, "budget_reserved"), "1")
        assert "$0 is used and $4096 is held" in why(refusal)
    assert settles(gateway) == 0
    assert call(gateway).status == 200


def test_a_model_without_a_price_is_skipped_or_refused_under_dollars_alone(start, first, second):
    gateway = start(
        upstream("unknown", first.url, lists="ours"),
        priced(second.url),
        route("either", {"provider": "unknown", "model": "ours"}, {"provider": "p", "model": "m"}),
        key("k", limits={"costPerDay": "10"}),
        key("tokens", limits={"tokensPerDay": 1000}),
    )
    refusal = call(gateway, model="ours")
    assert refusal.error == (403, "unpriced_model")
    assert "spec.models[].price for it on Provider unknown" in why(refusal)
    assert call(gateway, model="either").served_by == "p"
    second.script(whole({}, 503))
    assert call(gateway, model="either").status == 503
    assert first.requests == []
    assert "x-penstock-cost" not in call(gateway, "tokens", model="ours").headers
    assert len(first.requests) == 1


@pytest.mark.parametrize("limits", [{"costPerDay": "10"}, {"tokensPerMinute": 1000}], ids=str)
def test_what_cannot_be_counted_is_refused(start, provider, limits):
    gateway = start(
        priced(provider.url), key("k", limits=limits), key("rated", limits={"totalRequests": 4}), defaultProvider="p"
    )
    paths = ["/v1/batches", "/v1/responses/compact", f"/gw/{provider.host}/chat/completions", RESPONSES]
    body = {"model": "m", "input": "Hi", "background": True}
    assert [gateway.post(path, body, as_key()).error for path in paths] == [(403, "unmetered_path")] * 4
    assert provider.requests == []
    assert gateway.get("/v1/batches", as_key()).status == 200
    assert [gateway.post(path, body, as_key("rated")).status for path in [*paths, paths[0]]] == [200] * 4 + [402]
