"""Times the request log's API, or the console's pages, on each store, at each size."""

import argparse
import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from teststores import Database, OwnClickHouse, Postgres, Sqlite, StoreError

from . import BenchmarkError, pages
from .client import HOST, fetch
from .machine import cpu_model, penstock_binary
from .proxies import resource, secret, write
from .records import DAY, OTHER_ORG, QUIET_PROJECT, fill
from .report import markdown
from .server import free_ports, serve

STORES = ["sqlite", "postgres", "clickhouse"]
KEYS = {"wide": {}, "busy": {"project": "project-7"}, "quiet": {"project": QUIET_PROJECT}, "other": {"org": OTHER_ORG}}
SUMMARY = "/api/v1/usage/summary"
# The key that asks, and the path.
QUESTIONS = {
    "A page of traces": ("wide", "/api/traces"),
    "The same, 29 days deep": ("wide", "/api/traces?cursor={deep}"),
    "For a key locked to 5% of the records": ("busy", "/api/traces"),
    "For one locked to 0.1%": ("quiet", "/api/traces"),
    "For another organisation": ("other", "/api/traces"),
    "Of one user": ("wide", "/api/traces?user_id=user-1234"),
    "`/api/analytics/summary`": ("wide", "/api/analytics/summary?from={month}"),
    f"`{SUMMARY}`": ("wide", SUMMARY),
    "The same, for the key locked to 5%": ("busy", SUMMARY),
    "A breakdown by project": ("wide", "/api/v1/usage/breakdown?group_by=project"),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description="Times the request log's API. Each store takes up to 1 GB in TMPDIR for a million records.",
        epilog="Builds target/release/penstock, unless PENSTOCK_BIN names the binary to measure.",
    )
    parser.add_argument("--only", choices=STORES, help="measure a single store")
    parser.add_argument("--pages", action="store_true", help="time the console's pages in place of the API")
    parser.add_argument(
        "--millions", type=int, nargs="+", choices=range(1, 101), metavar="N", help="default: 1 and 10; 1 for pages"
    )
    parser.add_argument("--rounds", type=int, choices=range(1, 1001), metavar="N", default=11, help="for each median")
    options = parser.parse_args()
    binary = penstock_binary()
    try:
        columns = {
            f"{store}, {millions} M": _measure(binary, store, millions * 1_000_000, options.rounds, options.pages)
            for store in ([options.only] if options.only else STORES)
            for millions in options.millions or ([1] if options.pages else [1, 10])
        }
    except StoreError as error:
        raise BenchmarkError(error) from error
    rows = [[name, *(f"{column[name]:,.0f}" for column in columns.values())] for name in next(iter(columns.values()))]
    print(markdown(["Milliseconds", *columns], rows))
    print(f"\nMedian of {options.rounds} calls. CPU: {cpu_model()}.")


def _measure(binary: Path, store: str, count: int, rounds: int, of_pages: bool) -> dict[str, float]:
    with (
        TemporaryDirectory(prefix="penstock-bench-") as folder,
        _database(store, Path(folder)) as database,
        _console(binary, database, Path(folder)) as port,
    ):

        def ask(key: str, path: str) -> Any:
            return json.loads(fetch(port, path, headers={"Authorization": f"Bearer token-of-the-key-{key}"}))

        # The first question makes the tables.
        ask("wide", SUMMARY)
        print(f"filling {store} with {count:,} records", file=sys.stderr)
        fill(database, count)
        if sum(ask(key, "/api/analytics/usage")["total_requests"] for key in ("wide", "other")) != count:
            raise BenchmarkError("the rollups do not add up to the records")
        recent = f"{SUMMARY}?since={_iso(time.time() - 1.5 * DAY / 1000)}"
        if ask("busy", recent) != ask("busy", f"{recent}&min_tokens=0"):
            raise BenchmarkError("the rollups differ from the records")
        if of_pages:
            return pages.measure(port, "token-of-the-key-{}".format, rounds)

        slots = {
            "deep": f"req_{int(time.time() * 1000) - 29 * DAY:012x}{0:020}",
            "month": _iso(time.time() - 30 * DAY / 1000),
        }
        figures = {}
        for name, (key, path) in QUESTIONS.items():
            times = []
            for _ in range(rounds):
                began = time.perf_counter()
                answer = ask(key, path.format(**slots))
                times.append((time.perf_counter() - began) * 1000)
                if "items" in answer and len(answer["items"]) != 50:
                    raise BenchmarkError(f"{path} gave no full page")
            figures[name] = median(times)
            print(f"{figures[name]:>9,.1f} ms, the first {times[0]:>7,.1f}  {name}", file=sys.stderr)
        return figures


def _iso(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


@contextmanager
def _database(store: str, folder: Path) -> Iterator[Database]:
    if store == "sqlite":
        yield Sqlite(folder)
        return
    # These settings only speed up the filling.
    with closing(
        Postgres(wal_level="minimal", max_wal_senders="0") if store == "postgres" else OwnClickHouse()
    ) as server:
        yield server.create()


@contextmanager
def _console(binary: Path, database: Database, folder: Path) -> Iterator[int]:
    storage = database.storage() | {"retention": "1000h"}
    manifests = [
        resource("Gateway", "penstock", releasePolicy="Immediate", storage=storage, policy=pages.POLICY),
        secret("database", DATABASE_URL=database.url),
        secret("tokens", **{name: f"token-of-the-key-{name}" for name in KEYS}),
        *(resource(kind, name, **spec) for kind, name, spec in pages.RESOURCES),
        *(resource("Project", spec["project"]) for spec in KEYS.values() if "project" in spec),
        *(
            resource("GatewayKey", name, tokenRef={"name": "tokens", "key": name}, **spec)
            for name, spec in KEYS.items()
        ),
    ]
    write(file := folder / "manifests" / "all.yaml", manifests)
    database.attach(folder / "data")
    ports = dict(zip(["listen", "console-listen", "metrics-listen"], free_ports(3), strict=True))
    command = [str(binary), "run", "-f", str(file), "--data-dir", str(folder / "data")]
    command += [f"--{name}={HOST}:{port}" for name, port in ports.items()]
    with serve("Penstock", command, ",".join(map(str, os.sched_getaffinity(0))), folder) as server:
        server.wait_until_ready(ports["metrics-listen"], "/readyz")
        try:
            yield ports["console-listen"]
        except BenchmarkError as error:
            raise BenchmarkError(f"{error}{server.log_tail()}") from error
