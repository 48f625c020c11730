"""Fills a store with 30 days of made-up records and their rollups, by SQL that runs inside it."""

import json
import time

from teststores import Database

HOUR, DAY = 3_600_000, 86_400_000
# Of a thousand records, one is the quiet project's, and about a hundred are of another organisation.
QUIET_PROJECT, OTHER_ORG = "quiet", "acme"
MODELS = ["gpt-4o-mini"] * 3 + ["gpt-4o", "gpt-4o", "o3", "claude-sonnet-4-6", "claude-haiku-4-5", "gemini-2.5-flash"]

NAMES = "project, environment, key_name, provider, model, route, variant, release_name, status"
BUCKETS = range(32)
SUMS = {
    "requests": "1",
    "errors": "failed",
    **{it: it for it in ("input_tokens", "output_tokens", "cached_tokens", "cost", "saved", "estimated")},
    **{it: it for it in ("latency_us", "ttft_us")},
    "started": "CASE WHEN ttft_us > 0 THEN 1 ELSE 0 END",
    **{f"b{at}": f"CASE WHEN bucket = {at} THEN 1 ELSE 0 END" for at in BUCKETS},
}
ATTEMPT = {"provider": "openai", "model": "gpt-4o", "status": 200, "outcome": "ok", "start_us": 48, "latency_us": 81234}
DETAIL = {
    "method": "POST",
    "path": "/v1/chat/completions",
    "outcome": "ok",
    "stages": [["authenticate", 9], ["read", 21], ["route", 6], ["dispatch", 81246]],
    "attempts": [ATTEMPT],
}
FINDING = {"guard": "pii", "action": "redacted", "note": "1 EMAIL"}
NUMBERS = {
    "sqlite": "WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < {last}) SELECT i FROM n",
    "postgres": "SELECT generate_series(CAST(0 AS BIGINT), {last}) AS i",
    "clickhouse": "SELECT toInt64(number) AS i FROM numbers({last} + 1)",
}
HEX = {
    "sqlite": "printf('%0{width}x', {value})",
    "postgres": "lpad(to_hex({value}), {width}, '0')",
    "clickhouse": "leftPad(lower(hex({value})), {width}, '0')",
}
INDEXES = {
    "sqlite": "SELECT name, sql FROM sqlite_schema WHERE type = 'index' AND sql IS NOT NULL",
    "postgres": "SELECT indexname, indexdef FROM pg_indexes WHERE indexname ~ '^penstock_' AND indexname !~ 'pkey'",
}


def fill(database: Database, count: int) -> None:
    """The tables exist, and are empty."""
    if database.driver == "clickhouse":
        # Its view makes the rollups.
        database.sql(_records(database.driver, count))
        return
    indexes = database.sql(INDEXES[database.driver])
    for name, _ in indexes:
        database.sql(f"DROP INDEX {name}")
    for statement in [_records(database.driver, count), *_rollups(), *(creation for _, creation in indexes)]:
        database.sql(statement)
    if database.driver == "postgres":
        # As autovacuum would have, over the month.
        database.sql("VACUUM ANALYZE")


def _choice(index: str, values: list[str]) -> str:
    return f"CASE {index} {' '.join(f'WHEN {at} THEN {it}' for at, it in enumerate(values[:-1]))} ELSE {values[-1]} END"


def _records(driver: str, count: int) -> str:
    def hex(value: str, width: int) -> str:
        return HEX[driver].format(value=value, width=width)

    def named(prefix: str, number: str) -> str:
        return f"'{prefix}-' || CAST({number} AS TEXT)"

    step = 30 * DAY // count
    start = int(time.time() * 1000) - step * count
    # Three numbers that look random, from the record's own.
    rows = f"SELECT {start} + i * {step} AS t, i * 1103515245 % 2147483647 AS a FROM ({NUMBERS[driver]}) AS numbers"
    for new, old in ("ba", "cb"):
        rows = f"SELECT *, {old} * {old} % 2147483647 AS {new} FROM ({rows} LIMIT {count}) AS drawn"
    is_quiet, bucket, user = "b % 1000 = 999", "8 + c % 7 + c % 11", "b % 5000"
    columns = {
        "id": f"'req_' || {hex('t', 12)} || {hex('b', 10)} || {hex('c', 10)}",
        "org": f"CASE WHEN b % 20 < 2 THEN '{OTHER_ORG}' ELSE 'default' END",
        "project": f"CASE WHEN {is_quiet} THEN '{QUIET_PROJECT}' ELSE {named('project', 'b % 20')} END",
        "environment": _choice("b % 40", ["'staging'"] * 8 + ["'production'"]),
        "key_name": f"CASE WHEN {is_quiet} THEN '{QUIET_PROJECT}' ELSE {named('key', 'b % 40')} END",
        "provider": _choice("c % 9", ["'openai'"] * 6 + ["'anthropic'"] * 2 + ["'gemini'"]),
        "model": _choice("c % 9", [f"'{model}'" for model in MODELS]),
        "route": _choice("c % 9", ["'function::summarize'"] * 5 + ["'chat'"]),
        "variant": _choice("c % 9", ["'smaller'"] * 3 + ["'control'"] * 2 + ["''"]),
        "release_name": named("release", f"(t - t % {3 * DAY}) % 1009"),
        "user_id": f"CASE WHEN c % 2 = 0 THEN {named('user', user)} ELSE '' END",
        "session_id": f"CASE WHEN c % 4 = 0 THEN {named('session', f't - t % {DAY} + {user}')} ELSE '' END",
        **dict.fromkeys(["group_id", "thread_id", "run_id", "span_id", "bodies"], "''"),
        "at_ms": "t",
        "status": _choice("c % 101", ["400", "429", "429", "502", "200"]),
        "failed": "CASE WHEN c % 101 < 4 THEN 1 ELSE 0 END",
        "input_tokens": "b % 4001",
        "output_tokens": "c % 601",
        "cached_tokens": "b % 4001 % 1024",
        "cost": "b % 4001 * 2500 + c % 601 * 10000",
        "latency_us": _choice(bucket, [str(int(2000 * 1.5 ** (at - 0.5))) for at in range(25)]),
        "ttft_us": "20000 + c % 9001",
        "bucket": bucket,
        **dict.fromkeys(["saved", "estimated", "version"], "0"),
        "scores": "CASE WHEN c % 53 = 0 THEN 1 ELSE 0 END",
        "score": "CASE WHEN c % 53 = 0 AND b % 7 > 0 THEN 1000000 ELSE 0 END",
        "properties": _choice("c % 5", ["""'{"plan":"free"}'""", """'{"plan":"pro"}'""", "'{}'"]),
    }
    details = [json.dumps(it, separators=(",", ":")) for it in (DETAIL | {"findings": [FINDING]}, DETAIL)]
    columns["detail"] = _choice("c % 97", [f"'{it}'" for it in details])
    select = f"SELECT {', '.join(columns.values())} FROM ({rows.format(last=count - 1)} LIMIT {count}) AS drawn"
    return f"INSERT INTO penstock_records ({', '.join(columns)}) {select}"


def _rollups() -> list[str]:
    """The hours from the records, and the days from the hours."""
    sources = [
        (HOUR, "MIN(at_ms), MAX(at_ms)", list(SUMS.values()), "penstock_records"),
        (DAY, "MIN(first_ms), MAX(last_ms)", list(SUMS), "penstock_rollups"),
    ]
    return [
        f"INSERT INTO penstock_rollups (grain, at_ms, org, {NAMES}, first_ms, last_ms, {', '.join(SUMS)})"
        f" SELECT {grain}, at_ms - at_ms % {grain}, org, {NAMES}, {ends}, {', '.join(f'SUM({it})' for it in sums)}"
        f" FROM {table} GROUP BY 2, org, {NAMES}"
        for grain, ends, sums, table in sources
    ]
