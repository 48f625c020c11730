import os
from collections.abc import Callable, Iterator
from contextlib import closing

import pytest

from teststores import ClickHouse, Database, OwnClickHouse, Sqlite

from .history import History
from .proxies import Proxies


@pytest.fixture(scope="session")
def own_clickhouse() -> Iterator[OwnClickHouse]:
    with closing(OwnClickHouse()) as server:
        yield server


@pytest.fixture(scope="session")
def new_database(request, tmp_path_factory) -> Callable[..., Database]:
    def create(driver: str, stoppable: bool = False) -> Database:
        if driver == "sqlite":
            return Sqlite(tmp_path_factory.mktemp("sqlite"))
        if driver == "clickhouse" and not stoppable and (url := os.environ.get("PENSTOCK_TEST_CLICKHOUSE_URL")):
            return ClickHouse(url).create()
        fixture = {"postgres": "pooled_postgres", "clickhouse": "own_clickhouse"}[driver]
        return request.getfixturevalue(fixture).create()

    return create


@pytest.fixture(scope="package", params=["sqlite", "postgres", "clickhouse"])
def driver(request) -> str:
    return request.param


@pytest.fixture
def database(request, driver, new_database) -> Database:
    return new_database(driver, stoppable=bool(request.node.get_closest_marker("outage")))


@pytest.fixture
def start(database, tmp_path) -> Iterator[Proxies]:
    with closing(Proxies(database, tmp_path)) as proxies:
        yield proxies


@pytest.fixture(scope="package")
def history(driver, new_database, tmp_path_factory) -> Iterator[History]:
    """For tests that only read."""
    with closing(Proxies(new_database(driver), tmp_path_factory.mktemp("history"))) as proxies:
        yield History(proxies)
