"""A ClickHouse server: someone else's, or the engine in `chdb-core` behind `front.py`."""

import base64
import shutil
import ssl
import subprocess
import sys
import tempfile
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPSConnection
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from testcluster import wait_for

from .database import HOST, PASSWORD, Server, StoreError, lasting_port


class ClickHouse(Server):
    """`url` is that of the HTTP port, with a user who may create databases."""

    driver, url_field, first_database, drop_option = "clickhouse", "urlRef", "default", "SYNC"

    def __init__(self, url: str, trust: ssl.SSLContext | None = None) -> None:
        self._url, self._trust = urlsplit(url), trust

    def url(self, name: str) -> str:
        return self._url._replace(path=f"/{name}").geturl()

    def sql(self, name: str, statement: str) -> list[list[str]]:
        url = self._url
        host = url.netloc.rpartition("@")[2]
        login = base64.b64encode(unquote(f"{url.username or 'default'}:{url.password or ''}").encode()).decode()
        connection = HTTPSConnection(host, context=self._trust) if url.scheme == "https" else HTTPConnection(host)
        with closing(connection):
            connection.request("POST", f"/?database={name}", statement.encode(), {"authorization": f"Basic {login}"})
            response = connection.getresponse()
            text = response.read().decode()
        if response.status != 200:
            raise StoreError(text)
        return [line.split("\t") for line in text.splitlines()]

    def start(self) -> None:
        raise StoreError("only an OwnClickHouse can be started")

    def stop(self) -> None:
        raise StoreError("only an OwnClickHouse can be stopped")

    def send_signal(self, number: int) -> None:
        self.stop()


class OwnClickHouse(ClickHouse):
    """With `identity`, a key and its certificate in PEM, it takes only TLS."""

    def __init__(self, identity: bytes = b"", trust: ssl.SSLContext | None = None) -> None:
        self.port, self._folder = lasting_port(), Path(tempfile.mkdtemp(prefix="penstock-clickhouse-"))
        (self._folder / "identity").write_bytes(identity)
        super().__init__(f"http{'s' * bool(identity)}://penstock:{quote(PASSWORD, safe='')}@{HOST}:{self.port}", trust)
        self.start()

    def start(self) -> None:
        def answers() -> bool:
            if self._process.poll() is not None:
                raise StoreError(f"ClickHouse ended: {(self._folder / 'log').read_text()[-2000:]}")
            with suppress(OSError):
                return self.sql("default", "SELECT 1") == [["1"]]
            return False

        command = [sys.executable, "-m", "teststores.front", str(self.port), str(self._folder)]
        with (self._folder / "log").open("ab") as log:
            self._process = subprocess.Popen(command, cwd=Path(__file__).parents[1], stdout=log, stderr=log)
        wait_for(answers, "ClickHouse", timeout=120)

    def stop(self) -> None:
        self._process.terminate()
        self._process.wait()

    def send_signal(self, number: int) -> None:
        self._process.send_signal(number)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        shutil.rmtree(self._folder)
