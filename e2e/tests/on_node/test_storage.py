"""The request log and the accounts, from a container whose root is read-only."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from management.site import PASSWORD, Caller

from in_cluster.manifests import TOKEN, gateway, hashed_key, mock, route, secret
from in_cluster.observing import reaches, serve
from testcluster import wait_for

from .callers import call, connect, request_count, wait_until_served

CALLERS, CALLS_EACH = 8, 250
RESOURCES = [hashed_key(role="Owner"), mock(), route()]


def leaves_a_record_of_each_call(namespace) -> None:
    def calls(caller: int) -> set[int]:
        with closing(connect(namespace)) as client:
            ids = [f"{caller}-{number}" for number in range(CALLS_EACH)]
            return {client.chat("chat", {"x-penstock-user-id": id, "x-penstock-session-id": id}).status for id in ids}

    wait_until_served(namespace)
    with ThreadPoolExecutor(CALLERS) as pool:
        assert list(pool.map(calls, range(CALLERS))) == [{200}] * CALLERS

    def are_stored() -> bool:
        assert request_count(namespace) == CALLERS * CALLS_EACH
        return True

    wait_for(are_stored, "every record", timeout=60, interval=0.5)


def console(namespace, token: str = TOKEN) -> Caller:
    return Caller(f"http://penstock.{namespace.name}.svc:4001", token)


def test_sqlite_stores_every_record(namespace):
    serve(namespace, gateway(policy={}, storage={"sqlite": {}}), *RESOURCES)
    leaves_a_record_of_each_call(namespace)
    assert [line for log in namespace.logs().values() for line in log.splitlines() if '"INFO"' not in line] == []


def test_postgres_stores_every_record_of_two_proxies_with_redis_and_a_managing_console(
    cluster, namespace, postgres, redis
):
    database = postgres.create()
    urls = secret("database", DATABASE_URL=cluster.for_pods(database.url), REDIS_URL=cluster.for_pods(redis.url))
    services = {"storage": database.storage(), "redis": {"urlRef": {"name": "database"}}, "console": {"manage": True}}
    policy = {"limits": {"perProject": {"requestsPerMinute": 100_000}}}
    serve(namespace, urls, gateway(policy=policy, deployment={"replicas": 2}, **services), *RESOURCES)
    leaves_a_record_of_each_call(namespace)
    assert redis.client.dbsize()

    made = console(namespace).invite("ada@example.com", "admin").new_key(id="made")
    reaches(namespace, "Serving", "gatewaykey/made")
    assert call(namespace, made.token) == 200


def test_a_kept_claim_outlives_its_gateway_and_another_can_be_given_it(namespace):
    def replace_gateway(name: str, sqlite: dict) -> None:
        namespace.kubectl("delete", "gateways", "--all", "--cascade=foreground")
        serve(namespace, gateway(name, policy={}, storage={"sqlite": sqlite}, deployment={"shutdownDelay": "0s"}))

    def can_log_in(service: str) -> bool:
        nobody = Caller(f"http://{service}.{namespace.name}.svc:4001")
        try:
            return nobody.enter("/api/v1/login", email="ada@example.com", password=PASSWORD).status == 200
        except OSError:
            return False

    replace_gateway("penstock", {})
    serve(namespace, hashed_key(role="Owner"))
    wait_until_served(namespace)
    console(namespace).invite("ada@example.com", "admin")
    serve(namespace, gateway(policy={}, storage={"sqlite": {"keep": True}}, deployment={"shutdownDelay": "0s"}))
    claim = namespace.get("pvc", "penstock-data")["metadata"]

    replace_gateway("successor", {"existingClaim": "penstock-data"})
    wait_for(lambda: can_log_in("successor"), "the account to be there", interval=0.5)
    replace_gateway("penstock", {"keep": True})
    assert [each["metadata"]["uid"] for each in namespace.items("pvc")] == [claim["uid"]]
