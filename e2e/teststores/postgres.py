"""A Postgres server of the machine's own binaries, in a temporary folder."""

import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from testcluster import wait_for

from .database import HOST, PASSWORD, Server, StoreError, lasting_port


def _programs() -> Path:
    # Debian keeps the server's off the PATH.
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if not found:
        raise StoreError("there is no initdb; on Debian, sudo apt-get install postgresql")
    return Path(found).resolve().parent


def unprivileged(folder: Path) -> dict[str, Any]:
    """`Popen`'s arguments for a server that refuses to run as root. It gets the folder and the files in it."""
    arguments: dict[str, Any] = {"cwd": folder, "env": {}}
    if os.geteuid() == 0:
        nobody = pwd.getpwnam("nobody")
        arguments |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        for path in (folder, *folder.iterdir()):
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
    return arguments


class Postgres(Server):
    """With `identity`, a key and its certificate in PEM, it offers TLS. With `primary`, it is that one's standby."""

    driver, url_field, first_database, drop_option = "postgres", "dsnRef", "postgres", "WITH (FORCE)"

    def __init__(self, identity: bytes = b"", primary: "Postgres | None" = None, **settings: str) -> None:
        self.port, self._programs = lasting_port(), _programs()
        self._folder = Path(tempfile.mkdtemp(prefix="penstock-postgres-"))
        files = {self._folder / "password": PASSWORD.encode(), self._folder / "identity": identity}
        for path, content in files.items():
            path.write_bytes(content)
            path.chmod(0o600)
        self._as = unprivileged(self._folder)
        tls = {"ssl": "on", "ssl_cert_file": "../identity", "ssl_key_file": "../identity"} if identity else {}
        usual = {"listen_addresses": HOST, "port": str(self.port), "unix_socket_directories": "", "fsync": "off"}
        self._settings = usual | tls | settings
        if primary:
            source = f"--dbname={primary.url(self.first_database)}"
            command = [f"{self._programs}/pg_basebackup", source, "--write-recovery-conf", "--checkpoint=fast"]
        else:
            login = ["--username=penstock", "--pwfile=password", "--auth=scram-sha-256"]
            command = [f"{self._programs}/initdb", *login, "--encoding=UTF8"]
        subprocess.run([*command, "--no-sync", "--pgdata=data"], check=True, stdout=subprocess.DEVNULL, **self._as)
        # Pods of the real node reach its loopback address from addresses of their own.
        with (self._folder / "data" / "pg_hba.conf").open("a") as rules:
            rules.write("host all all all scram-sha-256\n")
        self.start()

    def start(self) -> None:
        command = [f"{self._programs}/postgres", "-D", "data", *(f"--{k}={v}" for k, v in self._settings.items())]
        with (self._folder / "log").open("ab") as log:
            self._process = subprocess.Popen(command, stdout=log, stderr=log, **self._as)
        ask = [f"{self._programs}/pg_isready", "--quiet", f"--host={HOST}", f"--port={self.port}"]
        wait_for(lambda: self._process.poll() is not None or subprocess.call(ask) == 0, "Postgres", timeout=120)
        if self._process.poll() is not None:
            raise StoreError(f"Postgres ended: {(self._folder / 'log').read_text()[-2000:]}")

    def stop(self) -> None:
        """It breaks off the transactions that are open."""
        self._process.send_signal(signal.SIGINT)
        self._process.wait()

    def send_signal(self, number: int) -> None:
        self._process.send_signal(number)
        # Each connection's process has a session of its own.
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                if int(stat.read_bytes().rpartition(b")")[2].split()[1]) == self._process.pid:
                    os.kill(int(stat.parent.name), number)

    def close(self) -> None:
        self.stop()
        shutil.rmtree(self._folder)

    def url(self, name: str) -> str:
        return f"postgres://penstock:{quote(PASSWORD, safe='')}@{HOST}:{self.port}/{name}"

    def sql(self, name: str, statement: str) -> list[list[str]]:
        return self.psql(self.url(name), statement)

    def psql(self, url: str, statement: str) -> list[list[str]]:
        """Runs a statement through any URL, such as a pooler's."""
        options = ["--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--field-separator=\t"]
        command = [f"{self._programs}/psql", *options, f"--command={statement}", url]
        done = subprocess.run(command, env={"PGCLIENTENCODING": "UTF8"}, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise StoreError(done.stderr)
        return [line.split("\t") for line in done.stdout.splitlines()]
