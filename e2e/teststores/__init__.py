"""The request log's three stores, each private to whoever starts it, for the tests and the benchmark."""

from .clickhouse import ClickHouse, OwnClickHouse
from .database import PASSWORD, Database, StoreError
from .forwarder import Forwarder
from .pgbouncer import PgBouncer
from .postgres import Postgres
from .sqlite import Sqlite

__all__ = [
    "PASSWORD",
    "ClickHouse",
    "Database",
    "Forwarder",
    "OwnClickHouse",
    "PgBouncer",
    "Postgres",
    "Sqlite",
    "StoreError",
]
