"""The log and the accounts behind a pooler and across a failover.

The other tests of both go through PgBouncer in transaction mode too.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

import pytest

from standalone import resource
from testcluster import wait_for
from teststores import Forwarder, PgBouncer, Postgres

from ..resources import bearer, key, mock, route, token
from .proxies import Proxies, id_of

PROJECTS = ["chat", "shop", "blog", "lab"]
OWNER = key("owner", role="Owner")
INVITATIONS = "/api/v1/invitations"


@pytest.fixture
def keep():
    """Closes what it is given when the test ends, the last first."""
    with ExitStack() as stack:
        yield lambda thing: stack.enter_context(closing(thing))


def invite(gateway, email):
    return gateway.api.using("owner").post(INVITATIONS, {"email": email, "role": "viewer"})


def invited(gateway):
    return sorted(item["email"] for item in gateway.api.using("owner").read(INVITATIONS)["items"])


@pytest.mark.parametrize("mode", ["transaction", "session", "direct"])
def test_concurrent_readers_get_their_own_projects_records(mode, postgres, keep, tmp_path):
    server = postgres if mode == "direct" else keep(PgBouncer(postgres, mode))
    start = keep(Proxies(server.create(), tmp_path))
    # A Route has a Project's name, so that parameters bound to the wrong query would find others' records.
    resources = [mock("mock"), route("chat", "mock"), OWNER]
    resources += [resource("Project", name) for name in PROJECTS]
    resources += [key(name, project=name) for name in PROJECTS]
    proxies = [start(*resources) for _ in range(2)]
    ids = {name: sorted(id_of(proxies[0].chat("chat", bearer(token(name)))) for _ in range(3)) for name in PROJECTS}
    proxies[0].api.using("owner").reaches(3 * len(PROJECTS))

    def read(gateway, project):
        api = gateway.api.using(project)
        for _ in range(15):
            assert sorted(api.ids()) == ids[project]
            assert api.read("/api/v1/usage/summary")["request_count"] == 3

    def read_route(gateway):
        for _ in range(15):
            assert len(gateway.api.using("owner").ids(route="chat")) == 3 * len(PROJECTS)

    def invite_and_list(gateway, emails):
        for email in emails:
            assert invite(gateway, email).status == 201
            assert email in invited(gateway)

    emails = [f"person-{number:02}@example.com" for number in range(20)]
    with ThreadPoolExecutor(12) as pool:
        tasks = [pool.submit(read, gateway, project) for gateway in proxies for project in PROJECTS]
        tasks += [pool.submit(read_route, gateway) for gateway in proxies]
        tasks += [pool.submit(invite_and_list, gateway, emails[at::2]) for at, gateway in enumerate(proxies)]
    for task in tasks:
        task.result()
    assert invited(proxies[0]) == emails


def test_no_setting_or_lock_is_left_on_a_pooled_connection(postgres, pooled_postgres, keep, tmp_path):
    start = keep(Proxies(pooled_postgres.create(), tmp_path))
    gateway = start(mock("mock"), OWNER)
    gateway.api.using("owner").record(gateway.chat("m", bearer(token("owner"))))
    assert invite(gateway, "ada@example.com").status == 201

    name = urlsplit(start.database.url).path.lstrip("/")
    leftovers = (
        "SELECT name FROM pg_settings WHERE source = 'session' AND name IN ('jit', 'statement_timeout')"
        " UNION ALL SELECT name FROM pg_prepared_statements"
        " UNION ALL SELECT locktype FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"
    )
    # PgBouncer hands out the server connection that was used last.
    assert postgres.psql(pooled_postgres.url(name), leftovers) == []


def test_statement_mode_is_refused_with_the_mode_to_set(postgres, keep, tmp_path):
    start = keep(Proxies(keep(PgBouncer(postgres, "statement")).create(), tmp_path))
    gateway = start(mock("mock"), OWNER)
    wait_for(lambda: "set pool_mode to transaction or session" in gateway.output, "a warning")
    assert gateway.chat("m", bearer(token("owner"))).status == 200
    gateway.has_spooled()
    assert gateway.api.using("owner").get("/api/traces").error == (503, "store_unavailable")
    assert invite(gateway, "ada@example.com").error == (503, "store_unavailable")


@pytest.mark.parametrize("pooled", [False, True], ids=["direct", "pooled"])
def test_writes_follow_a_failover_behind_one_address(pooled, keep, tmp_path):
    old = keep(Postgres())
    address = keep(Forwarder(old.port))
    port = keep(PgBouncer(old, server_port=address.port)).port if pooled else address.port
    start = keep(Proxies(old.create(), tmp_path))
    # It goes with its server, which will be read-only.
    start.database.drop = lambda: None
    url = start.database.url.replace(f":{old.port}/", f":{port}/")
    gateway = start(mock("mock"), OWNER, env={"DATABASE_URL": url})
    api = gateway.api.using("owner")
    before = api.record(gateway.chat("m", bearer(token("owner"))))["id"]
    assert invite(gateway, "ada@example.com").status == 201

    new = keep(Postgres(primary=old))
    new.sql("postgres", "SELECT pg_promote()")
    # The old primary is fenced, and keeps its connections.
    old.sql("postgres", "ALTER SYSTEM SET default_transaction_read_only = on")
    old.sql("postgres", "SELECT pg_reload_conf()")
    wait_for(lambda: old.sql("postgres", "SHOW transaction_read_only") == [["on"]], "the fence")
    assert api.ids() == [before], "a read-only server can still be read"
    address.point_at(new.port)

    after = id_of(gateway.chat("m", bearer(token("owner"))))
    wait_for(lambda: invite(gateway, "bob@example.com").status == 201, "the accounts to be written")
    wait_for(lambda: api.ids() == [after, before], "the log to be written")
    name = urlsplit(url).path.lstrip("/")
    assert new.sql(name, "SELECT id FROM penstock_records ORDER BY id") == [[before], [after]]
    assert new.sql(name, "SELECT COUNT(*) FROM penstock_invitations") == [["2"]]
