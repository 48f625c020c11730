"""Load through two proxies, with the store stopped or stalled in the middle of it."""

import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from standalone import CHAT, Client, prompt
from testcluster import wait_for
from testcluster.layout import REPOSITORY
from teststores.database import lasting_port

from .proxies import id_of, part, priced

REQUESTS = int(os.environ.get("PENSTOCK_TEST_REQUESTS", "1200"))
SECONDS_AWAY = float(os.environ.get("PENSTOCK_TEST_SECONDS_AWAY", "3"))
CALLERS = 8


@pytest.fixture
def upstream():
    """The benchmark's, which is fast and keeps its own count."""
    program, port = REPOSITORY / "target/bench/upstream", lasting_port()
    subprocess.run(["go", "build", "-buildvcs=false", "-o", program], cwd=REPOSITORY / "e2e/bench/upstream", check=True)
    with subprocess.Popen([program, "-listen", f"127.0.0.1:{port}"], stderr=subprocess.PIPE) as process:
        try:
            assert b"listening" in process.stderr.readline()
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()


def served(upstream):
    with closing(Client(upstream)) as client:
        return client.get("/served").json


@pytest.mark.outage
@pytest.mark.parametrize("fault", ["away", "stalled"])
def test_every_request_is_answered_and_recorded_once(start, database, upstream, fault):
    proxies = start(priced(f"{upstream}/v1")), start(priced(f"{upstream}/v1"))
    # Paced, so that the load lasts from before the outage until after it.
    began, seconds = time.monotonic(), SECONDS_AWAY * 1.5 + 2

    def call(caller):
        replies, body = [], json.dumps(prompt("m")).encode()
        with closing(Client(proxies[caller % 2].url)) as client:
            for number in range(caller, REQUESTS, CALLERS):
                time.sleep(max(0, began + seconds * number / REQUESTS - time.monotonic()))
                reply = client.post(CHAT, body)
                replies.append((reply.status, id_of(reply)))
        return replies

    with ThreadPoolExecutor(CALLERS) as pool:
        calling = pool.map(call, range(CALLERS))
        for proxy in proxies:
            wait_for(lambda it=proxy: it.metric("penstock_log_records_total") >= REQUESTS / 20, "records", seconds + 30)
        with getattr(database, fault)():
            time.sleep(SECONDS_AWAY)
            for proxy in proxies:
                proxy.has_spooled()
        replies = [reply for some in calling for reply in some]

    assert [status for status, _ in replies] == [200] * REQUESTS
    sums = proxies[0].api.reaches(REQUESTS, timeout=60 + seconds)
    for proxy in proxies:
        proxy.has_caught_up()
        assert proxy.metric("penstock_log_dropped_total") == 0
    assert sorted(id for [id] in database.sql("SELECT id FROM penstock_records")) == sorted(id for _, id in replies)
    count = served(upstream)
    part(sums, request_count=count["requests"], total_input_tokens=count["input"], total_output_tokens=count["output"])
    part(sums, error_count=0, total_cost_usd=(count["input"] + 2 * count["output"]) / 1e6)
    assert (
        sums
        == proxies[1].api.read("/api/v1/usage/summary")
        == proxies[1].api.read("/api/v1/usage/summary", min_tokens=0)
    )
