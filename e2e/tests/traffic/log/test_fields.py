"""What a record says."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from answers import completion
from providers import whole
from standalone import digest, resource
from testcluster import wait_for

from ..resources import MESSAGES, bearer, key, route, token, upstream
from .proxies import id_of, labels, manifests, part, priced


def test_a_record_says_who_what_how_long_and_how_much(start, provider, dead_url):
    gateway = start(
        *(upstream("dead", dead_url, lists="gone"), priced(provider.url)),
        route("chat", {"provider": "dead", "model": "gone"}, {"provider": "p", "model": "m"}),
        resource("Project", "shop", org="acme", scopes=["*"]),
        key("web", project="shop", environment="production", limits={"requestsPerMinute": 100}),
    )
    usage = {"prompt_tokens": 100, "completion_tokens": 10, "prompt_tokens_details": {"cached_tokens": 40}}
    provider.script(whole(completion("") | {"usage": usage | {"completion_tokens_details": {"reasoning_tokens": 4}}}))
    said = labels(user_id="u", session_id="s", session_name="Refund", session_path="/a/b", property_plan="pro")
    said |= {"traceparent": f"00-{'a' * 32}-{'b' * 16}-01"}
    before = datetime.now(UTC) - timedelta(milliseconds=1)
    reply = gateway.chat("chat", bearer(token("web")) | said)
    api = gateway.api.using("web")
    record = api.record(reply)

    assert before <= datetime.fromisoformat(record["timestamp"]) <= datetime.now(UTC)
    part(record, org="acme", project="shop", environment="production", key="web", source="proxy")
    part(record, user_id="u", session_id="s", properties={"plan": "pro"})
    part(record, route="chat", provider="p", model="m", request_method="POST", request_path="/v1/chat/completions")
    part(record, input_tokens=100, output_tokens=10, total_tokens=110, cost_usd=0.0001, estimated=False)
    assert float(reply.headers["x-penstock-cost"]) == record["cost_usd"]
    part(record["metadata"], requested_model="chat", session_name="Refund", session_path="/a/b", streamed=False)
    part(record["metadata"], cache_read_tokens=40, reasoning_tokens=4, otel_trace_id="a" * 32)
    first, second = record["attempts"]
    part(first, provider="dead", model="gone", outcome="upstream_unreachable")
    part(second, provider="p", model="m", status=200, outcome="ok")
    assert 0 < first["start_us"] < second["start_us"] < record["latency_ms"] * 1000
    assert [stage["name"] for stage in record["stages"]] == ["authenticate", "read", "route", "admit", "dispatch"]
    assert sum(it["duration_ms"] for it in record["stages"]) == pytest.approx(record["time_to_first_token_ms"])

    [listed] = api.traces(route="chat")
    assert listed.items() < record.items()
    part(api.reaches(1), total_cached_tokens=40, avg_ttft_ms=record["time_to_first_token_ms"])


def test_a_stream_is_timed_to_its_start_and_to_its_end(start, provider):
    gateway = start(priced(provider.url))
    record = gateway.api.record(gateway.chat("m", path=MESSAGES, stream=True, max_tokens=9))
    part(record, request_path=MESSAGES, input_tokens=11, output_tokens=7, cost_usd=0.000025)
    assert (record["metadata"]["streamed"], record["stages"][-1]["name"]) == (True, "stream")
    assert record["time_to_first_token_ms"] + record["stages"][-1]["duration_ms"] == pytest.approx(record["latency_ms"])


def test_estimates_and_missing_prices_are_marked(start, provider):
    gateway = start(priced(provider.url))
    provider.script(whole(completion("four words of text") | {"usage": None}))
    part(gateway.api.record(gateway.chat("m")), estimated=True)
    part(gateway.api.record(gateway.chat("free")), estimated=False, total_tokens=18, cost_usd=None)
    assert gateway.api.reaches(2)["estimated_count"] == 1


def test_the_variant_and_the_release_can_be_asked_for(start, database, provider):
    variants = [{"name": "bold", "model": "big", "weight": 1}]
    resources = priced(provider.url), resource("Function", "f", strategy="Experiment", variants=variants)
    gateway = start(*resources)
    earlier = gateway.chat("m")
    gated = manifests(*resources, storage=database.storage())
    gated[0]["spec"]["releasePolicy"] = "Gated"
    gateway.apply([*gated, resource("Release", "r1", sequence=1, state="Published", digest=digest(gated))])
    wait_for(lambda: gateway.get("/v1/models").headers.get("x-penstock-release") == "r1", "the Release")
    reply = gateway.chat("function::f")

    part(gateway.api.record(reply), variant="bold", release="r1", model="big")
    assert gateway.api.ids(variant="bold") == gateway.api.ids(release="r1", provider="p") == [id_of(reply)]
    part(gateway.api.record(earlier), variant="", release="")
    for name, value in {"variant": "bold", "release": "r1", "route": gateway.api.record(reply)["route"]}.items():
        groups = gateway.api.read("/api/v1/usage/breakdown", group_by=name, provider="p")["groups"]
        assert {it["key"]: it["request_count"] for it in groups}[value] == 1


def test_the_user_and_the_session_default_to_what_clients_send(start, provider):
    gateway = start(priced(provider.url))
    for headers, body, expected in [
        ({}, {"user": "a"}, ("a", "")),
        ({}, {"safety_identifier": "b"}, ("b", "")),
        ({}, {"user": "é" * 300}, ("é" * 256, "")),
        ({"x-claude-code-session-id": "cc"}, {"metadata": {"user_id": "c"}}, ("c", "cc")),
        ({"session-id": "codex"}, {}, ("", "codex")),
        (labels(user_id="own", session_id="own") | {"session-id": "codex"}, {"user": "a"}, ("own", "own")),
    ]:
        record = gateway.api.record(gateway.chat("m", headers, **body))
        assert (record["user_id"], record["session_id"]) == expected
        assert b"x-penstock" not in provider.last.head


def test_labels_past_their_limits_are_shortened_and_the_request_is_served(start, provider):
    gateway = start(priced(provider.url))
    most = labels(user_id="u" * 256, **{f"property_{number:064}": "v" * 256 for number in range(32)})
    record = gateway.api.record(gateway.chat("m", most))
    assert (len(record["user_id"]), len(record["properties"])) == (256, 32)

    names = (
        "user_id session_id session_name session_path trace_group_id thread_id run_id parent_checkpoint_id property_a"
    )
    too_long = labels(**dict.fromkeys(names.split(), "x" * 257))
    reply = gateway.chat("m", too_long)
    assert reply.status == 200
    written = json.dumps(gateway.api.record(reply))
    assert written.count(f'"{"x" * 256}"') >= len(too_long)
    assert "x" * 257 not in written

    for headers, properties in [
        (labels(checkpoint_seq="-1"), []),
        (labels(**{f"property_{'n' * 65}": "v"}), ["n" * 64]),
        (most | labels(property_more="v"), [f"{number:064}" for number in range(32)]),
    ]:
        reply = gateway.chat("m", headers)
        assert reply.status == 200
        assert sorted(gateway.api.record(reply)["properties"]) == properties
