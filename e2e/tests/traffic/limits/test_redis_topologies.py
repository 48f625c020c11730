"""Limits and the cache in a Cluster or under Sentinel, whose servers are announced by address."""

import pytest
import trustme

from redis_server import PASSWORD, SentinelGroup, join
from testcluster import wait_for

from ..cache.calls import SEALED, cached, entries, sealing
from .accounts import agree, call, find_redis, priced, statuses
from .test_redis import KEY, WITH_CA, share_a_budget, shown, trusting

AUTHORITY = trustme.CA()
# The certificates have a name, and no address.
TLS = {"authority": AUTHORITY, "host": "localhost"}
TLS_CLUSTER = {"redis": WITH_CA["redis"] | {"cluster": True}}


@pytest.fixture
def proxy(start, provider):
    def serve(url, spec=None):
        return start(priced(provider.url), KEY, trusting(AUTHORITY), redis_url=url, spec=spec)

    return serve


@pytest.fixture
def caching_proxy(start, provider):
    """Its key has no limits."""

    def serve(url, spec=None):
        unlimited = KEY | {"spec": KEY["spec"] | {"limits": {}}}
        resources = priced(provider.url), unlimited, trusting(AUTHORITY), sealing()
        return start(*resources, redis_url=url, spec=spec, cache=SEALED)

    return serve


def share_answers(one, other, seed):
    """Each proxy keeps the answer for a seed of its own, and then finds the other's at the first try."""
    wait_for(lambda: cached(call(one, seed=seed)) == "hit", "an entry in Redis")
    wait_for(lambda: cached(call(other, seed=-seed)) == "hit", "an entry in Redis")
    assert [cached(call(one, seed=-seed)), cached(call(other, seed=seed))] == ["hit", "hit"]


def refusal(gateway):
    find_redis([gateway], up=False)
    assert PASSWORD not in shown(gateway)
    return gateway.admin("/limits").json["redisError"]


def test_a_tls_cluster_that_announces_addresses_is_verified_by_the_urls_name(proxy, caching_proxy, new_redis):
    nodes = [new_redis(cluster=True, **TLS) for _ in range(3)]
    join(nodes)
    share_a_budget(*(proxy(node.url, TLS_CLUSTER) for node in nodes[:2]))

    caching = caching_proxy(nodes[0].url, TLS_CLUSTER)
    seeds = iter(range(1000))
    wait_for(lambda: call(caching, seed=next(seeds)) and all(map(entries, nodes)), "an entry on every node")


def test_a_clusters_node_with_a_certificate_for_another_name_is_refused_and_named(proxy, new_redis):
    seed = new_redis(cluster=True, **TLS)
    impostor = new_redis(cluster=True, authority=AUTHORITY, host="elsewhere.example")
    impostor.client.execute_command("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    impostor.client.execute_command("CLUSTER", "MEET", "127.0.0.1", seed.port, seed.bus_port)
    wait_for(lambda: seed.client.cluster("info")["cluster_state"] == "ok", "the Cluster to form")

    why = refusal(proxy(seed.url, TLS_CLUSTER))
    assert f"announces a node at 127.0.0.1:{impostor.url_port}" in why
    assert "certificate" in why


@pytest.mark.parametrize("tls", [False, True], ids=["plain", "tls"])
def test_limits_follow_a_sentinel_failover(proxy, new_redis, tls):
    group = SentinelGroup(new_redis, **(TLS if tls else {}))
    proxies = [proxy(group.url, WITH_CA if tls else None) for _ in range(2)]
    assert statuses(proxies[0], 1) == [200]
    agree(proxies, 1)

    group.fail_over()
    find_redis(proxies, up=True)
    wait_for(lambda: call(proxies[1]).status == 200, "a call")
    agree(proxies, 2)
    agree([proxy(group.url, WITH_CA if tls else None)], 2)


def test_the_cache_follows_a_sentinel_failover(caching_proxy, new_redis):
    group = SentinelGroup(new_redis)
    one, other = (caching_proxy(group.url) for _ in range(2))
    share_answers(one, other, seed=1)
    group.fail_over()
    share_answers(one, other, seed=2)


def test_any_sentinel_will_do_with_its_own_password_or_none(proxy, new_redis, dead_url):
    group = SentinelGroup(new_redis)
    dead = dead_url.replace("http://", f"redis://:{PASSWORD}@")
    url = f"{dead}/2?master_name=main&addr=127.0.0.1:{group.sentinel.port}"

    group.sentinel.client.execute_command("ACL", "SETUSER", "default", "resetpass", ">the-sentinels-own")
    assert "Sentinel at" in refusal(proxy(url))
    one = proxy(f"{url}&sentinel_password=the-sentinels-own")
    find_redis([one], up=True)
    assert "the-sentinels-own" not in shown(one)

    group.sentinel.client.execute_command("ACL", "SETUSER", "default", "nopass")
    share_a_budget(one, proxy(url))
    assert list(group.master.client.info("keyspace")) == ["db2"]


def test_a_url_that_does_not_fit_the_server_says_what_to_change(proxy, new_redis):
    group = SentinelGroup(new_redis)
    assert "add ?master_name=NAME" in refusal(proxy(group.sentinel.url))
    assert "knows no master" in refusal(proxy(group.url.replace("=main", "=other")))
    assert "must be a host and a port" in refusal(proxy(f"{group.url}&addr=no-port"))
    assert "remove cluster: true" in refusal(proxy(group.url, {"redis": {"cluster": True}}))
    assert "set cluster: true" in refusal(proxy(new_redis(cluster=True).url))
