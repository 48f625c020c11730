"""Runs the binary's standalone commands, away from the user's environment and on ports that the system picks."""

import functools
import http.client
import json
import os
import re
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from testcluster import wait_for
from testcluster.layout import REPOSITORY

Manifests = str | Sequence[dict[str, Any]]
CHAT = "/v1/chat/completions"
ANY_PORTS = ["--listen", "127.0.0.1:0", "--console-listen", "127.0.0.1:0", "--metrics-listen", "127.0.0.1:0"]


@functools.cache
def binary() -> Path:
    path = Path(os.environ.get("PENSTOCK_BIN") or REPOSITORY / "target" / "debug" / "penstock").resolve()
    assert path.is_file(), f"there is no {path}; run `cargo build`, or set PENSTOCK_BIN"
    return path


def penstock(*arguments: str | Path, stdin: str = "") -> subprocess.CompletedProcess[str]:
    """Runs a command that ends by itself."""
    return subprocess.run([binary(), *arguments], input=stdin, env={}, capture_output=True, text=True, timeout=30)


def resource(kind: str, name: str, /, **spec: Any) -> dict[str, Any]:
    return {"apiVersion": "penstock.dev/v1alpha1", "kind": kind, "metadata": {"name": name}, "spec": spec}


def as_yaml(manifests: Manifests) -> str:
    # Through JSON, so that a value that is used twice does not become an anchor.
    return manifests if isinstance(manifests, str) else yaml.safe_dump_all(json.loads(json.dumps(manifests)))


def digest(manifests: Manifests) -> str:
    done = penstock("digest", "-f", "-", stdin=as_yaml(manifests))
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@dataclass
class Response:
    status: int
    headers: dict[str, str]
    body: bytes

    @property
    def json(self) -> Any:
        return json.loads(self.body)

    @property
    def error(self) -> tuple[int, str | None]:
        """The status, and the error's code in any of the formats."""
        error = self.json.get("error")
        return self.status, (error if isinstance(error, dict) else self.json).get("code")

    @property
    def served_by(self) -> str:
        assert self.status == 200, self
        return self.headers["x-penstock-served-by"]

    @property
    def attempts(self) -> int:
        return int(self.headers["x-penstock-attempts"])


class Client:
    """One connection that is kept alive. It sends paths exactly as they are given."""

    def __init__(self, url: str, headers: Mapping[str, str] | None = None) -> None:
        self.connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=30)
        self.headers = dict(headers or {})

    def send(self, method: str, path: str, body: object = None, headers: Mapping[str, str] | None = None) -> None:
        """A dict is sent as JSON, and an iterator of bytes in chunks."""
        headers = self.headers | dict(headers or {})
        if isinstance(body, dict):
            body, headers = json.dumps(body).encode(), {"content-type": "application/json"} | headers
        assert body is None or isinstance(body, Iterable)
        self.connection.request(method, path, body, headers)

    def open(self, path: str, body: object, headers: Mapping[str, str] | None = None) -> http.client.HTTPResponse:
        """Posts, and leaves the reply's body to be read."""
        self.send("POST", path, body, headers)
        return self.connection.getresponse()

    def receive(self) -> Response:
        reply = self.connection.getresponse()
        return Response(reply.status, {name.lower(): value for name, value in reply.getheaders()}, reply.read())

    def request(
        self, method: str, path: str, body: object = None, headers: Mapping[str, str] | None = None
    ) -> Response:
        self.send(method, path, body, headers)
        return self.receive()

    def get(self, path: str, headers: Mapping[str, str] | None = None) -> Response:
        return self.request("GET", path, None, headers)

    def post(self, path: str, body: object, headers: Mapping[str, str] | None = None) -> Response:
        return self.request("POST", path, body, headers)

    def chat(self, model: str, headers: Mapping[str, str] | None = None, path: str = CHAT, **fields: Any) -> Response:
        return self.post(path, prompt(model, **fields), headers)

    def close(self) -> None:
        self.connection.close()


def prompt(model: str, **fields: Any) -> dict[str, Any]:
    return {"model": model, "messages": [{"role": "user", "content": "Hi"}], **fields}


class Standalone(Client):
    """A `penstock run` of the files in `manifests`, and a connection to it."""

    def __init__(self, home: Path, manifests: Manifests | Path, *arguments: str, env: Mapping[str, str]) -> None:
        home.mkdir(exist_ok=True)
        self.home, self.data = home, home / "data"
        self.manifests = manifests if isinstance(manifests, Path) else home / "manifests"
        if not isinstance(manifests, Path):
            self.manifests.mkdir(exist_ok=True)
            self.write(manifests)
        command = [
            binary(),
            "run",
            "-f",
            self.manifests,
            "--data-dir",
            self.data,
            "--workers=2",
            *ANY_PORTS,
            *arguments,
        ]
        with (home / "stdout").open("wb") as stdout, (home / "stderr").open("wb") as stderr:
            # It inherits Python's disregard of SIGXFSZ, so that a limit on files' size acts like a full disk.
            self.process = subprocess.Popen(
                command,
                env=env,
                cwd=home,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                restore_signals=False,
            )
        try:
            last = r"Metrics at (\S+)/metrics, health at (\S+)/api/health\n"
            wait_for(lambda: re.search(last, self.output) or self.process.poll() is not None, "a start", interval=0.005)
            found = re.search(r" at (http://\S+)/v1,.*" + last, self.output, re.DOTALL)
            assert found, f"penstock run ended: {self.output}{self.log}"
        except BaseException:
            self.process.kill()
            raise
        self.url, self.metrics_url, self.console_url = found.groups()
        super().__init__(self.url)

    @property
    def output(self) -> str:
        return (self.home / "stdout").read_text()

    @property
    def log(self) -> str:
        return (self.home / "stderr").read_text()

    def token(self, secret: str) -> str:
        """The token that was issued into this Secret."""
        return (self.data / "secrets" / secret / "token").read_text()

    def write(self, manifests: Manifests, file: str = "main.yaml") -> None:
        (self.manifests / ".next").write_text(as_yaml(manifests))
        (self.manifests / ".next").replace(self.manifests / file)

    def apply(self, manifests: Manifests, file: str = "main.yaml") -> None:
        """Replaces a file, and waits until it has been read."""
        before = self.output.lower().count("reloaded:")
        self.write(manifests, file)
        wait_for(lambda: self.output.lower().count("reloaded:") > before, "a reload")

    def admin(self, path: str) -> Response:
        client = Client(self.metrics_url)
        try:
            return client.get(path)
        finally:
            client.close()

    def metric(self, name: str, /, **labels: str) -> float:
        """The sum of the series that have these labels."""
        series = re.findall(rf"^{name}(\{{.*\}})? (\S+)$", self.admin("/metrics").body.decode(), re.MULTILINE)
        wanted = set(labels.items())
        return sum(float(value) for its, value in series if wanted <= set(re.findall(r'(\w+)="([^"]*)"', its)))

    def stop(self) -> None:
        self.close()
        self.process.kill()
        self.process.wait()
