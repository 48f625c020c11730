"""One cluster for the whole run; a fresh namespace, stand-in providers and standalone gateways for each test."""

import secrets
import signal
import socket
import ssl
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import pytest

from providers import Provider
from redis_server import Redis
from standalone import Manifests, Standalone
from testcluster import Cluster, Namespace
from teststores import PgBouncer, Postgres

LOG_LINES = 40
ON_NODE = Path(__file__).with_name("on_node")
LONGEST_GROUPS = [("cluster",), ("on_node",)]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items: list[pytest.Function]) -> None:
    """Each cluster's tests stay on one worker, and go first as the longest. The rest are shared out by folder."""
    for item in items:
        if not item.get_closest_marker("xdist_group"):
            uses_stand_in = "cluster" in item.fixturenames and not item.path.is_relative_to(ON_NODE)
            item.add_marker(pytest.mark.xdist_group("cluster" if uses_stand_in else item.path.parent.name))

    def rank(item: pytest.Function) -> int:
        group = item.get_closest_marker("xdist_group").args
        return LONGEST_GROUPS.index(group) if group in LONGEST_GROUPS else len(LONGEST_GROUPS)

    items.sort(key=rank)


@pytest.fixture(scope="session")
def unwinds_on_signals() -> None:
    """A cluster's processes have sessions of their own, so they end only if pytest lives to unwind."""
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, signal.default_int_handler)


@pytest.fixture(scope="session")
def cluster(tmp_path_factory: pytest.TempPathFactory, unwinds_on_signals: None) -> Iterator[Cluster]:
    """Apart from the one that `e2e/cluster up` starts. A test that stops a part of it starts that part again."""
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.up()
        yield cluster
    finally:
        cluster.down()


@pytest.fixture
def namespace(cluster: Cluster) -> Iterator[Namespace]:
    namespace = cluster.create_namespace(f"test-{secrets.token_hex(4)}")
    yield namespace
    # pytest shows this only if the test failed.
    for pod, log in (cluster.system.logs() | namespace.logs()).items():
        print(f"--- {pod}", *log.splitlines()[-LOG_LINES:], sep="\n", file=sys.stderr)
    cluster.kubectl("delete", "namespace", namespace.name, "--wait=false", "--ignore-not-found")


@pytest.fixture(scope="session")
def postgres() -> Iterator[Postgres]:
    with closing(Postgres()) as server:
        yield server


@pytest.fixture(scope="session")
def pooled_postgres(postgres: Postgres) -> Iterator[PgBouncer]:
    """The same server behind PgBouncer in transaction mode, which allows less than a direct connection does."""
    with closing(PgBouncer(postgres)) as pooler:
        yield pooler


@pytest.fixture
def neighbour(cluster: Cluster, namespace: Namespace) -> Iterator[Namespace]:
    neighbour = cluster.create_namespace(f"{namespace.name}-neighbour")
    yield neighbour
    cluster.kubectl("delete", "namespace", neighbour.name, "--wait=false")


@pytest.fixture
def new_provider() -> Iterator[Callable[..., Provider]]:
    """Starts a stand-in provider each time that it is called."""
    started: list[Provider] = []

    def start(text: str = "Hello", tls: ssl.SSLContext | None = None) -> Provider:
        started.append(Provider(text, tls))
        return started[-1]

    yield start
    for provider in started:
        provider.close()


@pytest.fixture
def provider(new_provider: Callable[..., Provider]) -> Provider:
    return new_provider()


@pytest.fixture
def new_redis(tmp_path: Path) -> Iterator[Callable[..., Redis]]:
    """Starts a server each time that it is called."""
    started: list[Redis] = []

    def start(**options: Any) -> Redis:
        started.append(Redis(tmp_path / f"redis-{len(started)}", **options))
        return started[-1]

    yield start
    for server in started:
        server.kill()


@pytest.fixture
def redis(new_redis: Callable[..., Redis]) -> Redis:
    return new_redis()


@pytest.fixture
def dead_url() -> Iterator[str]:
    """Refuses connections. The port stays bound, so that nothing else can take it."""
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{bound.getsockname()[1]}"


@pytest.fixture
def run(tmp_path: Path) -> Iterator[Callable[..., Standalone]]:
    """Starts `penstock run` each time that it is called. With an earlier one's `home`, it is a restart."""
    started: list[Standalone] = []

    def start(
        manifests: Manifests | Path, *arguments: str, env: Mapping[str, str] | None = None, home: Path | None = None
    ) -> Standalone:
        started.append(Standalone(home or tmp_path / f"run-{len(started)}", manifests, *arguments, env=env or {}))
        return started[-1]

    yield start
    for gateway in started:
        gateway.stop()
        lines = gateway.output.splitlines()[-LOG_LINES:] + gateway.log.splitlines()[-LOG_LINES:]
        print(f"--- {gateway.home.name}", *lines, sep="\n", file=sys.stderr)
    assert not any("panicked" in gateway.log for gateway in started)
