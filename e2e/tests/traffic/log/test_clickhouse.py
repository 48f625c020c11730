"""What ClickHouse asks of its clients."""

import time
from contextlib import closing
from datetime import UTC, datetime
from urllib.parse import urlsplit

import pytest

from testcluster import wait_for
from teststores import Forwarder, OwnClickHouse

from ..resources import mock
from .history import DAY
from .proxies import manifests

pytestmark = pytest.mark.parametrize("driver", ["clickhouse"], indirect=True)


def inserts(database):
    """Each insert into a partition takes the next block number."""
    parts = "SELECT partition, max(max_block_number) - min(min_block_number) + 1 AS blocks FROM system.parts"
    parts += " WHERE database = currentDatabase() AND table = 'penstock_records' GROUP BY partition"
    return database.number(f"SELECT sum(blocks) FROM ({parts})")


def wait_for_records(database, count):
    """It does not ask the API, which would have the queue written at once."""
    wait_for(lambda: database.number("SELECT count() FROM penstock_records") == count, f"{count} records")


def test_retention_drops_a_day_that_is_larger_than_the_limit_on_drops(start, database):
    gateway = start(mock("mock"), env={"DATABASE_URL": f"{database.url}?max_partition_size_to_drop=1"})
    now = datetime.now(UTC)
    ids = gateway.api.ingest({"timestamp": now.isoformat()}, {"timestamp": (now - 20 * DAY).isoformat()})
    gateway.apply(manifests(mock("mock"), storage=database.storage() | {"retention": "48h"}))
    wait_for_records(database, 1)
    assert gateway.api.ids() == ids[:1]


def test_steady_traffic_makes_one_insert_a_second(start, database):
    gateway = start(mock("mock"))
    assert gateway.api.ids() == []
    started = time.monotonic()
    sent = 0
    while inserts(database) < 4:
        assert gateway.chat("m").status == 200
        sent += 1
    assert time.monotonic() - started >= 3
    wait_for_records(database, sent)


@pytest.mark.outage
def test_a_spool_is_replayed_in_few_inserts(start, database):
    gateway = start(mock("mock"))
    assert gateway.api.ids() == []
    with database.away():
        for _ in range(20):
            assert gateway.chat("m").status == 200
            # This has the record spooled as a batch of its own.
            assert gateway.api.get("/api/traces").status == 503
    wait_for_records(database, 20)
    assert inserts(database) <= 3
    gateway.api.reaches(20)


@pytest.mark.outage
def test_replicas_behind_one_address_are_warned_of(start, database, own_clickhouse):
    with closing(OwnClickHouse()) as other, closing(Forwarder(own_clickhouse.port, other.port)) as service:
        other.sql("default", f"CREATE DATABASE {urlsplit(database.url).path.lstrip('/')}")
        alone = start(mock("mock"))
        alone.api.record(alone.chat("m"))

        url = database.url.replace(f":{own_clickhouse.port}/", f":{service.port}/")
        split = start(mock("mock"), env={"DATABASE_URL": url})
        warning = "spec.storage: its URL leads to several ClickHouse servers whose tables are not replicated"
        wait_for(lambda: warning in split.output, "a warning")
        assert "logWarning" not in alone.admin("/limits").json
