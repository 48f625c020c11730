"""Calls a Gateway through its Service, as apps do."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager

from answers import DONE, chunk
from in_cluster.manifests import TOKEN, route, secret, stand_in
from providers import Provider, Request, stream
from standalone import CHAT, Client, prompt
from testcluster import RealCluster, RealNamespace, wait_for


def vendor(cluster: RealCluster, provider: Provider) -> list[dict]:
    """Resources that send the model `chat` to this provider."""
    outside = stand_in(provider)
    outside["spec"]["baseUrl"] = cluster.for_pods(provider.url)
    return [secret("vendor", VENDOR_API_KEY="the-vendors-key"), outside, route(provider="vendor")]


def connect(namespace: RealNamespace, port: int = 80, token: str = TOKEN, service: str = "penstock") -> Client:
    return Client(f"http://{service}.{namespace.name}.svc:{port}", {"authorization": f"Bearer {token}"})


def call(namespace: RealNamespace, token: str = TOKEN) -> int | str:
    """The status of a call on a new connection, or why there was none."""
    try:
        with closing(connect(namespace, token=token)) as client:
            return client.chat("chat").status
    except OSError as error:
        return repr(error)


def wait_until_served(namespace: RealNamespace) -> None:
    """kube-proxy follows a Service's Pods by up to a second. A health check leaves no record."""

    def answers() -> bool:
        try:
            with closing(Client(f"http://penstock.{namespace.name}.svc")) as client:
                client.connection.timeout = 1
                return client.get("/healthz").status == 200
        except OSError:
            return False

    wait_for(answers, "the Service to carry traffic", timeout=60)


def request_count(namespace: RealNamespace, token: str = TOKEN, service: str = "penstock") -> int | None:
    """How many records the log has, or None while it cannot be asked."""
    ids, cursor = set(), ""
    try:
        with closing(connect(namespace, 4001, token, service)) as console:
            while True:
                page = console.get(f"/api/traces?limit=200{cursor}")
                if page.status != 200:
                    return None
                ids.update(record["id"] for record in page.json["items"])
                if not page.json.get("next_cursor"):
                    return len(ids)
                cursor = f"&cursor={page.json['next_cursor']}"
    except OSError:
        return None


@contextmanager
def open_streams(namespace: RealNamespace, provider: Provider, count: int) -> Iterator[None]:
    """Streams that start before the block and end after it. Each must arrive whole."""
    gate = threading.Event()
    held = stream(chunk("before"), gate, chunk("after"), DONE)

    def reply(request: Request) -> None:
        (held if request.json.get("stream") else provider.answer)(request)

    provider.reply = reply
    with ExitStack() as stack:
        stack.callback(gate.set)
        clients = [stack.enter_context(closing(connect(namespace))) for _ in range(count)]
        replies = [client.open(CHAT, prompt("chat", stream=True)) for client in clients]
        yield
        gate.set()
        assert [each.read() for each in replies] == [chunk("before") + chunk("after") + DONE] * count
