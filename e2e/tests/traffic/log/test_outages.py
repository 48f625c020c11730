"""Nothing is lost or doubled when the store or the proxy stops."""

import resource
import shutil
from contextlib import contextmanager

import pytest

from answers import chunk
from providers import stall, stream
from standalone import CHAT, prompt
from testcluster import wait_for

from ..resources import mock
from .proxies import id_of, part, priced


def stored(database):
    return sorted(id for [id] in database.sql("SELECT id FROM penstock_records"))


@contextmanager
def full_disk(gateway):
    """Every write to a file fails inside the block, those of its own log included."""
    usual = resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (0, usual[1]))
    yield
    resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, usual)


def test_a_stopping_proxy_writes_its_queue_and_the_requests_that_it_cuts_off(start, database, provider):
    gateway = start(priced(provider.url), flags=("--drain-timeout=100ms",))
    assert gateway.api.ids() == []
    ids = [id_of(gateway.chat("m")) for _ in range(20)]
    provider.reply = stream(chunk("one"), stall)
    with gateway.open(CHAT, prompt("m", stream=True)) as endless:
        gateway.finish()
    assert stored(database) == sorted([*ids, endless.headers["x-penstock-request-id"]])


@pytest.mark.outage
def test_the_spool_outlives_a_kill_and_is_replayed_without_duplicates(start, database, tmp_path):
    gateway = start(mock("mock"))
    ids = [gateway.api.record(gateway.chat("m"))["id"]]
    spool = gateway.data / "spool/1/spool.jsonl"
    with database.away():
        ids += [id_of(gateway.chat("m")) for _ in range(30)]
        wait_for(lambda: spool.exists() and ids[-1] in spool.read_text(), "the last record to be spooled")
        gateway.has_spooled()
        # A locked SQLite can still be read.
        if database.driver != "sqlite":
            assert gateway.api.get("/api/traces").error == (503, "store_unavailable")
            wait_for(lambda: gateway.trouble, "a report")
            assert gateway.api.read("/api/health")["status"] == "degraded"
        gateway.stop()
    assert spool.stat().st_mode & 0o077 == 0

    # The second time is as after a kill at the very end of the replay.
    shutil.copy(spool, tmp_path / "copy")
    for _ in range(2):
        shutil.copy(tmp_path / "copy", spool)
        gateway = start(mock("mock"), home=gateway.home)
        wait_for(lambda: not spool.exists(), "the spool to be replayed")
        gateway.api.reaches(31)
        assert stored(database) == sorted(ids)
        part(gateway.api.read("/api/health"), status="ok", trace_count=31)
        gateway.stop()


@pytest.mark.parametrize("driver", ["sqlite"], indirect=True)
def test_a_full_disk_fails_no_request_and_what_it_loses_is_counted(start):
    gateway = start(mock("mock"))
    first = gateway.chat("m")
    gateway.api.reaches(1)
    with full_disk(gateway):
        assert {gateway.chat("m").status for _ in range(200)} == {200}
        wait_for(lambda: gateway.metric("penstock_log_dropped_total") == 200, "the losses to be counted")
    last = gateway.chat("m")
    gateway.api.record(last)
    gateway.has_caught_up()
    assert gateway.api.ids() == [id_of(last), id_of(first)]
