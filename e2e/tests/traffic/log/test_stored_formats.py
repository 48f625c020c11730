"""What earlier versions wrote, and what their API said of it. Add to `stored/`, and never change a file there.

Their times are moved a century ahead, out of the reach of retention.
"""

import json
import shutil
from contextlib import closing
from pathlib import Path

import pytest

from testcluster import wait_for

from ..resources import mock
from .proxies import part

STORED = Path(__file__).parent / "stored"


def within(old, new):
    """A later version may add fields."""
    if isinstance(old, dict):
        return {name: within(value, new[name]) for name, value in old.items()}
    return [within(*pair) for pair in zip(old, new, strict=True)] if isinstance(old, list) else new


def shows(api, file):
    records = json.loads(file.with_suffix(".json").read_text())
    assert within(records, [api.record(it["id"]) for it in records]) == records
    expected = {"total_requests": len(records), "total_tokens": sum(it["total_tokens"] for it in records)}
    part(api.read("/api/analytics/summary"), **expected)


def spool(home):
    (home / "data/spool/1").mkdir(parents=True)
    return home / "data/spool/1/spool.jsonl"


@pytest.mark.parametrize("file", sorted(STORED.glob("spool-*.jsonl")), ids=lambda it: it.name)
def test_an_earlier_versions_spool_is_replayed(start, tmp_path, file):
    shutil.copy(file, spool(tmp_path))
    shows(start(mock("mock"), home=tmp_path).api, file)


@pytest.mark.parametrize("version", [1])
def test_an_earlier_versions_tables_are_read_and_added_to(start, driver, database, version):
    statements = (STORED / f"{driver}-{version}.sql").read_text()
    if driver == "sqlite":
        with closing(database.connect()) as connection:
            connection.executescript(statements)
    else:
        for statement in filter(None, statements.split(";\n")):
            database.sql(statement)
    gateway = start(mock("mock"))
    # Each store has the same records.
    shows(gateway.api, STORED / f"sqlite-{version}.json")
    part(gateway.api.record(gateway.chat("m")), outcome="ok")


@pytest.mark.parametrize("driver", ["sqlite"], indirect=True)
def test_a_line_that_was_cut_short_is_counted_and_one_of_a_newer_format_is_kept(start, tmp_path):
    file, newer = spool(tmp_path), '{"format":999,"count":1,"records":"unknown"}\n'
    file.write_text('{"format":1,"count":5,"records":[{"id\n' + (STORED / "spool-1.jsonl").read_text() + newer)
    gateway = start(mock("mock"), home=tmp_path)
    assert "format 999" in wait_for(lambda: gateway.trouble, "a refusal")
    shows(gateway.api, STORED / "spool-1.jsonl")
    assert gateway.metric("penstock_log_dropped_total", reason="spool_failed") == 5
    assert file.read_text().endswith(newer)
