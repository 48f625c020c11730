"""TLS and HTTP/2 on the gateway's own ports."""

import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

import h2.connection
import h2.events
import httpx
import openai
import pytest
import trustme

from answers import DONE, chunk
from certificates import presents, tls_secret, trusting
from providers import stall, stream
from standalone import ANY_PORTS, CHAT, as_yaml, penstock, prompt, resource
from testcluster import wait_for

from .resources import key, secret, token, upstream
from .telemetry.collector import Collector, attributes

GATEWAY = resource("Gateway", "penstock", releasePolicy="Immediate", tls={"secretName": "llm-tls"})
AUTHORITY = trustme.CA()


@pytest.fixture
def manifests(provider):
    values = [secret("p", P_API_KEY="the-vendors-key"), secret("tokens", TOKEN_app=token("app"))]
    return [GATEWAY, upstream("p", provider.url), key("app"), *values]


@pytest.fixture
def start(run, manifests):
    def start(certificate_secret=None, *arguments):
        certificate_secret = certificate_secret or tls_secret(AUTHORITY.issue_cert("127.0.0.1"))
        gateway = run([*manifests, certificate_secret], "--tls-listen=127.0.0.1:0", *arguments)
        (gateway.tls_url,) = re.findall(r"With TLS at (\S+)/v1", gateway.output)
        return gateway

    return start


def client(url, http2=True):
    headers = {"authorization": f"Bearer {token('app')}"}
    return httpx.Client(base_url=url, http2=http2, verify=trusting(AUTHORITY), headers=headers, timeout=30)


def address(url):
    return urlsplit(url).hostname, urlsplit(url).port


@pytest.mark.parametrize("version", ["HTTP/1.1", "HTTP/2"])
def test_whole_and_streamed_replies_arrive_intact(start, provider, version):
    provider.text = "A long answer. " * 100_000
    with client(start().tls_url, http2=version == "HTTP/2") as caller:
        whole = caller.post(CHAT, json=prompt("m", padding="x" * 3_000_000))
        assert (whole.http_version, whole.json()["choices"][0]["text"]) == (version, provider.text)
        assert len(provider.last.json["padding"]) == 3_000_000

        provider.script(stream(chunk("one"), chunk("two"), DONE))
        assert caller.post(CHAT, json=prompt("m", stream=True)).content == chunk("one") + chunk("two") + DONE
        assert caller.post(CHAT, json=prompt("m"), headers={"authorization": "Bearer wrong"}).status_code == 401


def test_the_openai_sdk_streams_over_http2(start):
    transport = openai.DefaultHttpxClient(http2=True, verify=trusting(AUTHORITY))
    with openai.OpenAI(base_url=f"{start().tls_url}/v1", api_key=token("app"), http_client=transport) as sdk:
        events = sdk.chat.completions.create(**prompt("m"), stream=True)
        assert events.response.http_version == "HTTP/2"
        assert "".join(choice.delta.content for event in events for choice in event.choices) == "Hello"


def test_an_rsa_chain_is_served_as_windows_saves_it(start):
    intermediate = AUTHORITY.create_child_ca()
    saved = tls_secret(intermediate.issue_cert("127.0.0.1", key_type=trustme.KeyType.RSA))
    saved["stringData"] = {name: "\ufeff" + pem.replace("\n", "\r\n") for name, pem in saved["stringData"].items()}
    with client(start(saved).tls_url) as caller:
        assert caller.post(CHAT, json=prompt("m")).status_code == 200


def test_a_renewal_serves_new_connections_and_leaves_an_open_stream_alone(start, manifests, provider):
    gateway, gate, renewed = start(), threading.Event(), AUTHORITY.issue_cert("127.0.0.1")
    provider.script(stream(chunk("one"), gate, chunk("two"), DONE))
    with client(gateway.tls_url) as caller, caller.stream("POST", CHAT, json=prompt("m", stream=True)) as reply:
        gateway.apply([*manifests, tls_secret(renewed)])
        assert presents(renewed, *address(gateway.tls_url))
        assert presents(renewed, *address(gateway.console_url))
        gate.set()
        assert reply.read() == chunk("one") + chunk("two") + DONE


def test_a_bad_renewal_is_named_and_the_last_certificate_stays(start, manifests):
    first, other = AUTHORITY.issue_cert("127.0.0.1"), AUTHORITY.issue_cert("127.0.0.1")
    gateway = start(tls_secret(first))
    mistakes = {"does not match the key": tls_secret(other, key_of=first)}
    for field, said in [("tls.crt", "tls.crt must hold PEM"), ("tls.key", "tls.key must hold a PEM")]:
        mistakes[said] = tls_secret(other)
        mistakes[said]["stringData"][field] = "not PEM"
    for said, mistake in mistakes.items():
        gateway.apply([*manifests, mistake])
        wait_for(lambda said=said: said in gateway.output, f"it to say {said}")
        assert presents(first, *address(gateway.tls_url))
    key_material = first.private_key_pem.bytes().decode().splitlines()[1]
    assert key_material not in gateway.output + gateway.log


def test_a_span_says_whether_its_request_came_over_tls(start, manifests):
    with closing(Collector("Http")) as collector:
        manifests[0] = GATEWAY | {"spec": GATEWAY["spec"] | {"telemetry": {"otlp": collector.sink(sampleRatio="1")}}}
        gateway = start()
        for url in (gateway.tls_url, gateway.url):
            with client(url) as caller:
                caller.post(CHAT, json=prompt("m"))
        schemes = [attributes(span).get("url.scheme") for span in collector.spans(10)]
    assert [scheme for scheme in schemes if scheme] == ["https", "http"]


def test_the_tls_port_needs_a_certificate(tmp_path):
    (tmp_path / "gateway.yaml").write_text(as_yaml([resource("Gateway", "penstock")]))
    done = penstock("run", "-f", tmp_path / "gateway.yaml", "--data-dir", tmp_path, *ANY_PORTS, "--tls-listen=:0")
    assert done.returncode == 1
    assert "spec.tls.secretName" in done.stderr


def test_the_console_takes_both_on_its_port_and_its_cookies_are_secure_over_tls(start):
    gateway = start()
    with client(gateway.console_url.replace("http://", "https://")) as secure, client(gateway.console_url) as plain:
        assert secure.get("/api/health").http_version == "HTTP/2"
        assert "Secure" in secure.get("/ui/login").headers["set-cookie"]
        assert "Secure" not in plain.get("/ui/login").headers["set-cookie"]

        # Without Sec-Fetch-Site, a form's origin is compared with the host, which HTTP/2 does not send as a header.
        form = {"csrf": secure.cookies["penstock_csrf"], "key": token("app")}
        origin = str(secure.base_url).rstrip("/")
        assert secure.post("/ui/login", data=form, headers={"origin": "https://other.example"}).status_code == 403
        assert secure.post("/ui/login", data=form, headers={"origin": origin}).status_code == 303


def test_each_http2_stream_counts_against_the_proxys_capacity(start, provider):
    provider.reply = stream(chunk("one"), stall)
    # This plans for eight, and the connection itself is one.
    gateway = start(None, "--memory=1Mi")
    with client(gateway.tls_url) as caller, ExitStack() as replies:
        opened = [replies.enter_context(caller.stream("POST", CHAT, json=prompt("m", stream=True))) for _ in range(9)]
        assert [reply.status_code for reply in opened] == [200] * 7 + [503] * 2


def test_the_console_refuses_http2_requests_beyond_its_limit(start):
    host, port = address(start().console_url)
    context = trusting(AUTHORITY)
    context.set_alpn_protocols(["h2"])
    login = [(":method", "POST"), (":scheme", "https"), (":authority", host), (":path", "/api/v1/login")]

    def unanswered_logins(count: int) -> list[bytes]:
        """Sends no body with any. Returns the statuses that arrive before the answer to a later request."""
        connection = opened.enter_context(
            context.wrap_socket(socket.create_connection((host, port), 30), server_hostname=host)
        )
        peer = h2.connection.H2Connection()
        peer.initiate_connection()
        for _ in range(count):
            peer.send_headers(peer.get_next_available_stream_id(), [*login, ("content-type", "application/json")])
        last = peer.get_next_available_stream_id()
        peer.send_headers(last, [(":method", "GET"), *login[1:3], (":path", "/api/health")], end_stream=True)
        statuses = {}
        while last not in statuses:
            connection.sendall(peer.data_to_send())
            events = peer.receive_data(connection.recv(65536))
            statuses |= {
                it.stream_id: dict(it.headers)[b":status"]
                for it in events
                if isinstance(it, h2.events.ResponseReceived)
            }
        return list(statuses.values())

    with ExitStack() as opened:
        assert [unanswered_logins(250) for _ in range(4)] == [[b"200"]] * 4
        assert set(unanswered_logins(250)) == {b"503"}


def test_a_stopping_gateway_finishes_an_http2_stream_and_does_not_wait_for_silent_connections(start, provider):
    gateway, gate = start(), threading.Event()
    provider.script(stream(chunk("one"), gate, chunk("two"), DONE))
    with (
        client(gateway.tls_url) as caller,
        client(gateway.tls_url) as idle,
        socket.create_connection(address(gateway.tls_url)),
        ThreadPoolExecutor() as pool,
    ):
        idle.get("/v1/models")
        reply = pool.submit(caller.post, CHAT, json=prompt("m", stream=True))
        wait_for(lambda: provider.requests, "the call to arrive")
        gateway.process.terminate()
        wait_for(lambda: gateway.admin("/readyz").status == 503, "it to be stopping")
        gate.set()
        assert reply.result().content == chunk("one") + chunk("two") + DONE
        assert gateway.process.wait(30) == 0
