"""What the stores have in common."""

import random
import secrets
import signal
import socket
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

HOST = "127.0.0.1"
# It has to be percent-encoded in a URL.
PASSWORD = "unguessable/p@ss:word"
# The Secret that holds a database's URL, and its key. `penstock run` falls back on the variable of that name.
URL_REF = {"name": "database", "key": "DATABASE_URL"}


class StoreError(Exception):
    """A store did not start, or refused a statement."""


class Database(ABC):
    """A database that starts empty."""

    driver: str
    url = ""

    @abstractmethod
    def storage(self, **more: Any) -> dict[str, Any]:
        """A Gateway's `storage`, with these fields beside the URL's."""

    @abstractmethod
    def sql(self, statement: str) -> list[list[str]]: ...

    @abstractmethod
    def away(self) -> AbstractContextManager[None]:
        """Nothing can be written inside the block."""

    def stalled(self) -> AbstractContextManager[None]:
        """Connections stay open inside the block, and get no answer."""
        return self.away()

    @abstractmethod
    def drop(self) -> None: ...

    def attach(self, data: Path) -> None:
        """Prepares a proxy's data directory."""
        data.mkdir(parents=True, exist_ok=True)

    def number(self, statement: str) -> int:
        return int(self.sql(statement)[0][0])


class Server(ABC):
    """It holds any number of databases."""

    driver: str
    # The field of `storage` that takes the URL, a database that is always there, and what ends the dropping of one.
    url_field: str
    first_database: str
    drop_option: str

    @abstractmethod
    def url(self, name: str) -> str: ...

    @abstractmethod
    def sql(self, name: str, statement: str) -> list[list[str]]: ...

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def stop(self) -> None: ...

    @abstractmethod
    def send_signal(self, number: int) -> None:
        """To each of its processes."""

    def create(self) -> Database:
        return _OnServer(self)


class _OnServer(Database):
    def __init__(self, server: Server) -> None:
        self._server, self._name = server, f"penstock_test_{secrets.token_hex(6)}"
        self.driver, self.url = server.driver, server.url(self._name)
        server.sql(server.first_database, f"CREATE DATABASE {self._name}")

    def storage(self, **more: Any) -> dict[str, Any]:
        return {self.driver: {self._server.url_field: URL_REF, **more}}

    def sql(self, statement: str) -> list[list[str]]:
        return self._server.sql(self._name, statement)

    @contextmanager
    def away(self) -> Iterator[None]:
        self._server.stop()
        try:
            yield
        finally:
            self._server.start()

    @contextmanager
    def stalled(self) -> Iterator[None]:
        self._server.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self._server.send_signal(signal.SIGCONT)

    def drop(self) -> None:
        self._server.sql(self._server.first_database, f"DROP DATABASE {self._name} {self._server.drop_option}")


def lasting_port() -> int:
    """A free one below those that the system hands out, so that it stays free while its server is stopped."""
    for port in random.sample(range(15_000, 30_000), 100):
        with suppress(OSError), socket.create_server((HOST, port)):
            return port
    raise StoreError("there is no free port")
