"""Filters on what the cache and the guards did, which each store reads from JSON in its own way."""

import re

from ..resources import mock
from .proxies import MODELS, Api, id_of

LOOKALIKE = '\\u0000 \0 "cache":"hit" "findings":[{"action":"blocked"}]'


def page(api: Api, path: str, **parameters: str) -> str:
    reply = api.get(path, **parameters)
    assert reply.status == 200, reply
    return reply.body.decode()


def listed(api: Api, path: str, **parameters: str) -> set[str]:
    return set(re.findall(r"/ui/requests/(req_[0-9a-f]{32})", page(api, path, **parameters)))


def test_only_the_field_itself_matches_and_a_nul_beside_it_does_no_harm(start):
    gateway = start(
        mock("p", models=MODELS),
        pii={"mode": "RedactUpstream"},
        firewall={"blocklist": ["forbidden"]},
        cache={"mode": "Auto"},
    )
    api = gateway.api

    def say(text: str, **fields: object) -> str:
        return id_of(gateway.chat("m", messages=[{"role": "user", "content": text}], **fields))

    blocked = say("a forbidden word")
    redacted = say("I am ana@example.com")
    miss = say("the same", temperature=0)
    hit = say("the same", temperature=0)
    api.reaches(4)
    # Feedback is kept in the same JSON document.
    for id in (blocked, redacted, miss, hit):
        reply = api.post(f"/api/traces/{id}/feedback", {"score": 1, "comment": LOOKALIKE})
        assert reply.json["feedback"][0]["comment"] == LOOKALIKE

    assert listed(api, "/ui/requests", cache="hit") == {hit}
    assert listed(api, "/ui/requests", cache="miss") == {miss}
    assert listed(api, "/ui/guardrails") == {blocked, redacted}
    assert listed(api, "/ui/guardrails", guard="blocked") == {blocked}
    counts = re.findall(r"<dt>(\w+)</dt><dd>(\d+)</dd>", page(api, "/ui/guardrails"))
    assert dict(counts) == {"Blocked": "1", "Flagged": "0", "Redacted": "1"}
