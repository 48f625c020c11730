"""The ways to reach Redis, and what is sent to it."""

import time

import pytest
import trustme

from redis_server import PASSWORD, join
from testcluster import wait_for

from ..resources import key, secret
from .accounts import agree, call, find_redis, manifests, priced, statuses

KEY = key("k", limits={"costPerMonth": "3", "requestsPerMinute": 100, "concurrency": 9, "alertAt": [50]})
WITH_CA = {"redis": {"caRef": {"name": "ca"}}}


def trusting(authority):
    return secret("ca", **{"ca.crt": authority.cert_pem.bytes().decode()})


def share_a_budget(one, other):
    assert statuses(one, 2) == [200, 200]
    agree([one, other], 2)
    assert statuses(other, 2) == [200, 402]


def shown(gateway):
    return (
        gateway.output
        + gateway.log
        + "".join(gateway.admin(it).body.decode() for it in ("/metrics", "/limits", "/status"))
    )


@pytest.mark.parametrize("name", ["redis-server", "valkey-server"])
def test_proxies_share_a_budget_and_restore_it_after_a_flush(start, provider, new_redis, name):
    redis = new_redis(name=name)
    proxies = [start(priced(provider.url), KEY, redis_url=redis.url) for _ in range(2)]
    share_a_budget(*proxies)
    assert {it.split("}")[0] for it in redis.client.scan_iter()} == {"penstock:1:{default/penstock"}
    agree(proxies, 3)
    redis.client.flushall()
    agree([*proxies, start(priced(provider.url), KEY, redis_url=redis.url)], 3)
    assert PASSWORD not in shown(proxies[0])


def test_a_total_of_format_1_is_taken_up(start, provider, redis):
    stored = {"used": 2, "by:gone": 2, "closed": 0}
    redis.client.hset("penstock:1:{default/penstock}:key:k:totalRequests:0", mapping=stored)
    gateway = start(priced(provider.url), key("k", limits={"totalRequests": 9}), redis_url=redis.url)
    assert statuses(gateway, 1) == [200]
    agree([gateway], 3)


def test_gateways_in_other_databases_share_nothing(start, provider, redis):
    for database in (1, 2):
        assert statuses(start(priced(provider.url), KEY, redis_url=f"{redis.url}/{database}"), 4) == [
            200,
            200,
            200,
            402,
        ]


def test_tls_takes_a_private_authority_and_no_other(start, provider, new_redis):
    authority, resources = trustme.CA(), (priced(provider.url), KEY)
    url = new_redis(authority=authority).url
    share_a_budget(*(start(*resources, trusting(authority), redis_url=url, spec=WITH_CA) for _ in range(2)))
    for doubter in (
        start(*resources, trusting(trustme.CA()), redis_url=url, spec=WITH_CA),
        start(*resources, redis_url=url),
    ):
        find_redis([doubter], up=False)
        assert "certificate" in doubter.admin("/limits").json["redisError"]


def test_a_cluster_is_reached_through_any_node_and_keeps_a_gateway_on_one(start, provider, new_redis):
    nodes = [new_redis(cluster=True) for _ in range(3)]
    join(nodes)
    proxies = [start(priced(provider.url), KEY, redis_url=it.url, spec={"redis": {"cluster": True}}) for it in nodes]
    share_a_budget(*proxies[:2])
    agree(proxies, 3)
    assert call(proxies[2]).status == 402
    assert sorted(it.client.dbsize() > 0 for it in nodes) == [False, False, True]


@pytest.mark.parametrize(("limits", "trips"), [({}, 0), ({"requestsPerMinute": 1000, "totalRequests": 1000}, 1)])
def test_admission_takes_one_round_trip_and_none_without_limits(start, provider, redis, limits, trips):
    def scripts():
        return redis.client.info("commandstats")["cmdstat_evalsha"]["calls"]

    gateway = start(
        priced(provider.url), key("k", limits=limits), key("other", limits={"concurrency": 1}), redis_url=redis.url
    )
    assert call(gateway, "other").status == 200
    started, before = time.monotonic(), scripts()
    assert statuses(gateway, 200) == [200] * 200
    assert 0 <= scripts() - before - 200 * trips <= 2 + (time.monotonic() - started), "a heartbeat comes each second"
    assert bool(redis.client.keys("*:key:k:*")) == bool(limits)


def test_a_wrong_password_is_reported_without_itself_and_a_new_one_needs_no_restart(start, provider, redis):
    resources = priced(provider.url), KEY
    gateway = start(*resources, redis_url=redis.url.replace(PASSWORD, "a-mistaken-one"))
    find_redis([gateway], up=False)
    assert statuses(gateway, 1) == [200]
    assert "WRONGPASS" in gateway.admin("/limits").json["redisError"]
    assert "a-mistaken-one" not in shown(gateway)
    gateway.write(manifests(*resources, redis_url=redis.url))
    agree([gateway, start(*resources, redis_url=redis.url)], 1)


def test_a_server_that_quotes_the_password_back_does_not_get_it_shown(start, provider, new_redis):
    gateway = start(priced(provider.url), KEY, redis_url=new_redis(knows_auth=False).url)
    find_redis([gateway], up=False)
    wait_for(lambda: "unknown command" in gateway.log, "the reason")
    assert PASSWORD not in shown(gateway)
