"""Three proxies and a real Redis, under 500 callers at once. `pytest -rP` shows the figures."""

import pytest

from testcluster import wait_for

from ..resources import key
from .accounts import budget, find_redis, settles
from .crowd import CALLERS, Crowd, Seller

MISHAPS = ["none", "a proxy is killed", "Redis restarts empty"]
EARLIER = 90


@pytest.fixture
def crowd_under(start, provider, redis):
    def gather(**limits):
        seller = Seller(provider)
        proxies = [start(*seller.resources, key("k", limits=limits), redis_url=redis.url) for _ in range(3)]
        crowd = Crowd(proxies, seller)
        assert [crowd.call(caller) for caller in range(EARLIER)] == ["ok"] * EARLIER
        return crowd

    return gather


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize(
    ("limit", "code"), [("requestsPerMinute", "rate_limited"), ("totalRequests", "budget_exhausted")]
)
def test_a_request_limit_is_exact(crowd_under, redis, limit, code, mishap):
    crowd = crowd_under(**{limit: 300})
    if mishap == "a proxy is killed":
        crowd.proxies[0].stop()
    elif mishap == "Redis restarts empty":
        wait_for(lambda: limit != "totalRequests" or {budget(it) for it in crowd.proxies} == {EARLIER}, "a heartbeat")
        redis.kill()
        redis.start()
    with crowd.at_once(crowd.call) as outcomes:
        pass
    print(f"{limit} 300, mishap {mishap}: the provider took {len(crowd.seller.costs)}; {dict(outcomes)}")
    assert len(crowd.seller.costs) == EARLIER + outcomes["ok"] == 300
    # A proxy that keeps to its share does not know that the others have used theirs.
    assert set(outcomes) <= {"ok", code} | ({"budget_reserved"} if mishap == "Redis restarts empty" else set())


@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_budget_ends_within_one_request_of_its_amount(crowd_under, redis, mishap):
    crowd = crowd_under(costPerMonth="10")
    proxies, seller = crowd.proxies, crowd.seller
    seller.answering.clear()
    with crowd.at_once(crowd.call_until_spent) as outcomes:
        wait_for(lambda: len(seller.costs) == EARLIER + CALLERS, "every caller to have a call open")
        if mishap == "a proxy is killed":
            proxies[0].stop()
        elif mishap == "Redis restarts empty":
            wait_for(lambda: len({budget(it, "held") for it in proxies}) == 1, "a heartbeat")
            redis.kill()
            seller.answering.set()
            wait_for(lambda: len(seller.costs) > EARLIER + CALLERS + 100, "calls to be admitted without Redis")
            find_redis(proxies, up=False)
            redis.start()

    spent, dearest = sum(seller.costs.values()), max(seller.costs.values())
    print(
        f"mishap {mishap}: the provider billed ${spent} for {len(seller.costs)} calls of up to ${dearest};",
        f"the gateway counted ${settles(proxies[-1])}",
    )
    assert outcomes == {"budget_exhausted": CALLERS}
    assert abs(spent - 10) <= dearest
