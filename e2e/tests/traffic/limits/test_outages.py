"""Redis or a proxy goes away, and comes back."""

import contextlib
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import answers
from providers import stream
from standalone import CHAT, Client, prompt
from testcluster import wait_for

from ..resources import key
from .accounts import BY_THE_TOKEN, agree, as_key, budget, call, find_redis, priced, statuses, why

KEY = key("k", limits={"costPerMonth": "10"})
FAIL_CLOSED = {"redis": {"failClosed": True}}


@pytest.fixture
def replica(start, provider, redis):
    return lambda **options: start(priced(provider.url), KEY, key("free"), redis_url=redis.url, **options)


@contextlib.contextmanager
def open_stream(gateway, provider):
    """It holds 100 tokens of output, and uses 7 when the block ends."""
    gate = threading.Event()
    provider.script(stream(answers.chunk("Hi"), gate, *answers.completion_events("Hello", usage=True)))
    with contextlib.closing(Client(gateway.url, as_key())) as client:
        reply = client.open(CHAT, prompt("m", stream=True, max_tokens=100))
        assert reply.status == 200
        yield
        gate.set()
        if gateway.process.returncode is None:
            reply.read()


@pytest.mark.parametrize("outage", ["restarts empty", "hangs"])
def test_without_redis_each_proxy_keeps_to_a_share_and_spend_is_merged_afterwards(replica, redis, outage):
    proxies = busy, idle = replica(), replica()
    assert statuses(busy, 3) == [200] * 3
    agree(proxies, 3)
    redis.process.send_signal(signal.SIGSTOP if outage == "hangs" else signal.SIGKILL)
    assert statuses(idle, 4) == [200, 200, 200, 429]
    assert "its share" in why(call(idle))
    assert statuses(busy, 2) == [200, 200]
    find_redis(proxies, up=False)
    if outage == "hangs":
        redis.process.send_signal(signal.SIGCONT)
    else:
        redis.kill()
        redis.start()
    agree(proxies, 8)
    wait_for(lambda: call(idle).status == 402, "the rest to be spent")
    agree(proxies, 10)


def test_redis_stalling_under_load_fails_no_request_and_loses_no_spend(start, provider, redis):
    rich = key("k", limits={"costPerMonth": "1000000"})
    proxies, done = [start(priced(provider.url), rich, redis_url=redis.url) for _ in range(2)], threading.Event()

    def keep_calling(proxy):
        with contextlib.closing(Client(proxy.url)) as client:
            return [call(client).status for _ in iter(lambda: done.wait(0.02), True)]

    with ThreadPoolExecutor(8) as pool:
        calling = pool.map(keep_calling, proxies * 4)
        try:
            for sent, is_up in [(signal.SIGSTOP, False), (signal.SIGCONT, True)]:
                enough = len(provider.requests) + 50
                wait_for(lambda enough=enough: len(provider.requests) > enough, "load")
                redis.process.send_signal(sent)
                find_redis(proxies, up=is_up)
        finally:
            done.set()
        assert {status for some in calling for status in some} == {200}
    agree(proxies, len(provider.requests))


def test_redis_coming_back_with_older_data_counts_nothing_twice(replica, redis):
    proxies = replica(), replica()
    for total in (4, 8):
        assert [call(it).status for it in proxies] == [200, 200]
        agree(proxies, total - 2)
        redis.client.save()
        assert [call(it).status for it in proxies] == [200, 200]
        agree(proxies, total)
        redis.kill()
        find_redis(proxies, up=False)
        redis.start()
        find_redis(proxies, up=True)
        newcomer = replica()
        agree([*proxies, newcomer], total)
        newcomer.process.terminate()


def test_a_proxy_that_never_served_a_key_can_restore_its_budget(replica, redis):
    old = replica()
    assert statuses(old, 4) == [200] * 4
    old.process.terminate()
    old.process.wait()
    new = replica()
    agree([new], 4)
    redis.kill()
    redis.start()
    agree([new, replica()], 4)


def test_failing_closed_refuses_only_requests_with_limits(replica, redis):
    gateway = replica(spec=FAIL_CLOSED)
    assert call(gateway).status == 200
    redis.kill()
    assert (call(gateway).error, call(gateway, "free").status) == ((503, "limits_unavailable"), 200)
    redis.start()
    wait_for(lambda: call(gateway).status == 200, "Redis to be used again")
    agree([gateway], 2)


def test_a_redis_that_answers_but_takes_no_writes_counts_as_down(replica, redis):
    gateway = replica(spec=FAIL_CLOSED)
    assert call(gateway).status == 200
    redis.client.config_set("min-replicas-to-write", 1)
    assert call(gateway).status == 503
    before = redis.client.info("stats")["total_connections_received"]
    wait_for(lambda: redis.client.info("stats")["total_connections_received"] > before + 3, "more tries")
    assert (gateway.log.count("sharing limits"), gateway.log.count("cannot use Redis")) == (1, 1)


def test_a_silent_proxys_holds_are_spent_and_its_concurrency_freed_until_it_returns(start, provider, redis):
    limits = {"costPerMonth": "1000", "concurrency": 1}
    resources = priced(provider.url, {"input": "0", "output": "1000000"}), key("k", limits=limits)
    silent, other = (start(*resources, redis_url=redis.url) for _ in range(2))
    with open_stream(silent, provider):
        silent.process.send_signal(signal.SIGSTOP)
        assert call(other).error == (429, "rate_limited")
        wait_for(lambda: call(other).status == 200, "its lease to end", interval=0.25)
        agree([other], 100 + 7)
        silent.process.send_signal(signal.SIGCONT)
    agree([silent, other], 7 + 7)


@pytest.mark.parametrize("with_redis", [False, True])
def test_spend_survives_a_restart_and_is_counted_once(start, provider, redis, with_redis):
    resources, sharing = (priced(provider.url), KEY), {"redis_url": redis.url if with_redis else ""}
    gateway = start(*resources, **sharing)
    assert statuses(gateway, 4) == [200] * 4
    gateway.process.terminate()
    assert gateway.process.wait() == 0
    assert statuses(start(*resources, home=gateway.home, **sharing), 7) == [200] * 6 + [402]


def test_after_a_crash_what_was_held_counts_as_spent(start, provider):
    resources = priced(provider.url, BY_THE_TOKEN | {"input": "0"}), key("k", limits={"costPerMonth": "1000"})
    gateway = start(*resources)
    assert call(gateway, max_tokens=10).status == 200
    with open_stream(gateway, provider):
        saved = gateway.data / "spend.json"
        wait_for(lambda: saved.exists() and '"used":107000000000' in saved.read_text(), "the hold to be saved")
        gateway.stop()
    assert budget(start(*resources, home=gateway.home)) == 107
