"""Here `cluster` has a real node, and each test runs on that node's network.

The fixtures of the folder above work as they do there. `provider`, `redis` and `postgres` listen on the node's
127.0.0.1, and `cluster.for_pods(url)` gives the URL by which a Pod reaches them.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from typing import Any

import pytest

from testcluster import RealCluster
from teststores import Postgres


@pytest.fixture(scope="package")
def cluster(tmp_path_factory: pytest.TempPathFactory, unwinds_on_signals: None) -> Iterator[RealCluster]:
    """This checkout's chart is installed. A test that changes the release installs it again."""
    cluster = RealCluster(tmp_path_factory.mktemp("real-cluster"))
    try:
        cluster.up()
        yield cluster
    finally:
        cluster.down()


@pytest.fixture(autouse=True)
def on_the_nodes_network(cluster: RealCluster) -> Iterator[None]:
    """A fixture that outlives one test starts outside this network, so it has to enter `cluster.inside()` itself."""
    with cluster.inside():
        yield


@pytest.fixture
def new_cluster(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., RealCluster]]:
    """Starts a second cluster, with the arguments of `RealCluster.up`. Reach it within its own `inside()`."""
    with ExitStack() as started:

        def start(**arguments: Any) -> RealCluster:
            cluster = RealCluster(tmp_path_factory.mktemp("real-cluster"))
            started.callback(cluster.down)
            cluster.up(**arguments)
            return cluster

        yield start


@pytest.fixture
def postgres(on_the_nodes_network: None) -> Iterator[Postgres]:
    with closing(Postgres()) as server:
        yield server
