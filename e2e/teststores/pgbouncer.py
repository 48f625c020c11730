"""The machine's PgBouncer in front of a Postgres, with its default settings but for the pool mode."""

import shutil
import socket
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

from testcluster import wait_for

from .database import HOST, PASSWORD, Server, StoreError, lasting_port
from .postgres import Postgres, unprivileged

CONFIGURATION = """
[databases]
* = host={host} port={server_port}

[pgbouncer]
listen_addr = {host}
listen_port = {port}
unix_socket_dir =
auth_type = scram-sha-256
auth_file = users.txt
pool_mode = {mode}
"""


def _program() -> str:
    # Debian keeps it off an ordinary user's PATH.
    found = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    if not found:
        raise StoreError("there is no pgbouncer; on Debian, sudo apt-get install pgbouncer")
    return found


class PgBouncer(Server):
    """Its URLs lead through the pooler, and `sql` goes straight to the server.

    With `server_port`, the pooler connects there in place of the server's own port.
    """

    driver = Postgres.driver
    url_field = Postgres.url_field
    first_database = Postgres.first_database
    drop_option = Postgres.drop_option

    def __init__(self, server: Postgres, mode: str = "transaction", server_port: int | None = None) -> None:
        self.port = lasting_port()
        self._server = server
        self._folder = Path(tempfile.mkdtemp(prefix="penstock-pgbouncer-"))
        settings = CONFIGURATION.format(host=HOST, port=self.port, server_port=server_port or server.port, mode=mode)
        (self._folder / "pgbouncer.ini").write_text(settings)
        (self._folder / "users.txt").write_text(f'"penstock" "{PASSWORD}"\n')
        self.start()

    def url(self, name: str) -> str:
        return self._server.url(name).replace(f":{self._server.port}/", f":{self.port}/")

    def sql(self, name: str, statement: str) -> list[list[str]]:
        return self._server.sql(name, statement)

    def start(self) -> None:
        def listens() -> bool:
            if self._process.poll() is not None:
                raise StoreError(f"PgBouncer ended: {(self._folder / 'log').read_text()[-2000:]}")
            with suppress(OSError), socket.create_connection((HOST, self.port)):
                return True
            return False

        command = [_program(), "pgbouncer.ini"]
        with (self._folder / "log").open("ab") as log:
            self._process = subprocess.Popen(command, stdout=log, stderr=log, **unprivileged(self._folder))
        wait_for(listens, "PgBouncer")

    def stop(self) -> None:
        """It breaks off the transactions that are open."""
        self._process.kill()
        self._process.wait()

    def send_signal(self, number: int) -> None:
        self._process.send_signal(number)

    def close(self) -> None:
        self.stop()
        shutil.rmtree(self._folder)
