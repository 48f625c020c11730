"""Bad parameters, and text that would be dangerous as anything but text."""

import csv
import io
import subprocess
import sys
from urllib.parse import quote

from ..resources import mock
from .proxies import part, priced

SHARED = [
    *({name: "yesterday"} for name in ("from", "to", "since", "until")),
    {"from": "2030-02-30"},
    {"from": "2030-01-02", "to": "2030-01-01"},
    *({"status": value} for value in (99, 600, "ok", 2.5, 10**30)),
    *({"min_tokens": value} for value in (-1, 10_000_001)),
    {"min_tokens": 5, "max_tokens": 4},
    {"failed": "maybe"},
    {"property": "plan"},
    {"user_id": "x" * 1025},
]
OWN = {
    "/api/traces": [{"limit": 201}, {"limit": -1}, {"cursor": "nonsense"}, {"cursor": "req_' OR 1=1 --"}],
    "/api/analytics/usage": [{"group_by": "key"}, {"bucket": "year"}],
    "/api/v1/usage/timeseries": [{"granularity": "year"}],
    "/api/v1/usage/breakdown": [{"group_by": "id"}, {"group_by": "property:"}, {"format": "xml"}, {"limit": 10_001}],
    "/api/v1/sessions": [{"limit": 201}, {"offset": -1}],
    "/api/v1/users/summary": [{"sort_by": "name"}, {"order": "up"}],
}
ODD = [
    "'; DROP TABLE penstock_records; --",
    '"quoted", and\r\non\ttwo lines',
    "back\\slash\\",
    "\\N",
    "{p1:String} $1 ? %s",
    "a.b[0]",
    "nul\0inside",
    "𝄞 é \x7f\x08",
    "=1+1",
    "@SUM(A1)",
    "-2",
]


def test_a_bad_parameter_is_400_with_its_name(history):
    cases = [(path, it) for path, own in OWN.items() for it in own + SHARED]
    cases += [
        (f"/api/traces/{history.calls[0].id}/replay", {"limit": 501}),
        ("/api/v1/sessions/s/timeline", {"limit": 501}),
    ]
    for path, parameters in cases:
        reply = history.api.get(path, **parameters)
        assert (reply.status, reply.json["error"].partition(":")[0]) == (400, [*parameters][-1]), parameters
    for id in ("x" * 257, "%FF"):
        assert history.api.get(f"/api/traces/{id}").json["error"].startswith("id:")
    assert (history.api.get("/api/nothing").status, history.api.post("/api/traces").status) == (404, 405)


def test_the_widest_ranges_are_answered(history):
    for path in OWN:
        assert history.api.get(path, since="0001-01-01", until="9999-12-29").status == 200
        assert (
            history.api.get(path, until="1900-01-01").status == history.api.get(path, since="9000-01-01").status == 200
        )


def test_quotes_nuls_and_formulas_stay_text(start):
    api = start(mock("mock")).api
    ids = api.ingest(*({"model": it, "tags": {"user_id": it, "session_id": it, it: it}} for it in ODD))
    for text, id in zip(ODD, ids, strict=True):
        kept = text.replace("\0", "␀")
        part(api.record(id), model=kept, user_id=kept, session_id=kept, properties={kept: kept})
        assert api.ids(model=text, user_id=text) == [id]
        assert api.read(f"/api/v1/sessions/{quote(text, safe='')}/timeline")["total"] == 1
        groups = api.read("/api/v1/usage/breakdown", group_by=f"property:{text}", model=text)["groups"]
        assert [group["key"] for group in groups] == [kept]

    inert = sorted(f"'{it}" if it[0] in "=@-" else it.replace("\0", "␀") for it in ODD)
    for reply, column in [
        (api.get("/api/traces.csv"), "user_id"),
        (api.get("/api/v1/usage/breakdown", format="csv"), "key"),
    ]:
        rows = csv.DictReader(io.StringIO(reply.body.decode("utf-8-sig"), newline=""))
        assert sorted(row[column] for row in rows) == inert


def test_odd_bytes_in_a_request_cost_no_record(start, provider):
    gateway = start(priced(provider.url), logging={"captureBodies": True})
    reply = gateway.chat("m", {"x-penstock-session-id": "\xff'\\"}, user="a\0b")
    part(gateway.api.record(reply), user_id="a␀b", session_id="\ufffd'\\")
    assert gateway.metric("penstock_log_dropped_total") == 0


def test_schemathesis_finds_no_server_error_and_no_answer_outside_the_document(start, tmp_path):
    gateway = start(mock("mock"))
    [id] = gateway.api.ingest({"tags": {"session_id": "s", "user_id": "u"}})
    (tmp_path / "schemathesis.toml").write_text(
        f'[[operations]]\ninclude-path-regex = "traces/.id./"\nparameters = {{ id = "{id}" }}\n'
    )
    checks = "not_a_server_error,content_type_conformance,response_schema_conformance"
    options = ["--phases=fuzzing", "--max-examples=5", "--seed=1", "--suppress-health-check=all", f"--checks={checks}"]
    # It cannot read YAML of several documents.
    options += ["--exclude-path=/api/v1/config"]
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{gateway.console_url}/api/openapi.json", *options]
    done = subprocess.run(command, cwd=tmp_path, env={}, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    paths = gateway.api.read("/api/openapi.json")["paths"]
    assert f"Tested: {sum(map(len, paths.values())) - 1}" in done.stdout, done.stdout
