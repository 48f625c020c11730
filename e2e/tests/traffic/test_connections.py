"""How a provider is reached: TLS, a forward proxy, HTTP/2, and connections that are kept."""

import json
import select
import socket
import ssl
from contextlib import closing

import h2.config
import h2.connection
import h2.events
import pytest
import trustme

import answers
from providers import Server, read_head
from standalone import resource

from .resources import credential, gateway_with, secret, upstream

PRIVATE = {"caRef": {"name": "ca"}}


class Tunnel(Server):
    """A forward proxy that leads to one server, whatever it is asked for."""

    def __init__(self, to):
        self.to, self.requests = to, []
        super().__init__()

    def serve(self, connection):
        with connection.makefile("rb") as reader, socket.create_connection(("127.0.0.1", self.to.port)) as onward:
            self.requests.append(read_head(reader, connection))
            connection.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            other = {connection: onward, onward: connection}
            while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
                other[ready].sendall(data)


class Http2(Server):
    """Speaks nothing else, and streams the same answer to every request."""

    def serve(self, connection):
        peer = h2.connection.H2Connection(h2.config.H2Configuration(client_side=False))
        peer.initiate_connection()
        while data := connection.recv(65536):
            for event in peer.receive_data(data):
                if isinstance(event, h2.events.StreamEnded):
                    peer.send_headers(event.stream_id, [(":status", "200"), ("content-type", "text/event-stream")])
                    for piece in answers.completion_events("over h2"):
                        peer.send_data(event.stream_id, piece)
                    peer.end_stream(event.stream_id)
            connection.sendall(peer.data_to_send())


@pytest.fixture(scope="module")
def authority():
    return trustme.CA()


def tls(authority, name="127.0.0.1", protocol="http/1.1"):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(name).configure_cert(context)
    context.set_alpn_protocols([protocol])
    return context


def trusted(authority):
    return secret("ca", **{"ca.crt": authority.cert_pem.bytes().decode()})


def test_a_private_authority_is_trusted_only_by_the_provider_that_names_it(serve, new_provider, authority):
    server = new_provider(tls=tls(authority))
    gateway = serve(upstream("private", server.url, **PRIVATE), upstream("public", server.url), trusted(authority))
    assert gateway.chat("private::m").status == 200
    refused = gateway.chat("public::m")
    assert refused.error == (502, "upstream_unreachable")
    assert "certificate" in json.dumps(refused.json)
    assert len(server.requests) == 1


@pytest.mark.parametrize("wrong", ["name", "authority"])
def test_a_wrong_certificate_is_sent_no_credential(serve, new_provider, authority, wrong):
    server = new_provider(tls=tls(authority, "other.test") if wrong == "name" else tls(trustme.CA()))
    gateway = serve(upstream("p", server.url, **PRIVATE), trusted(authority))
    assert gateway.chat("m").error == (502, "upstream_unreachable")
    assert (server.connections, server.requests) == (1, [])


@pytest.mark.parametrize(("exempt", "tunnels"), [("", 1), ("127.0.0.1", 0)])
def test_https_proxy_is_used_unless_no_proxy_names_the_host(serve, new_provider, authority, exempt, tunnels):
    server = new_provider(tls=tls(authority))
    with closing(Tunnel(server)) as tunnel:
        env = {"HTTPS_PROXY": tunnel.url, "NO_PROXY": exempt}
        assert serve(upstream("p", server.url, **PRIVATE), trusted(authority), env=env).chat("m").status == 200
    assert [(request.method, request.target) for request in tunnel.requests] == [("CONNECT", server.host)] * tunnels
    assert not any(credential("p").encode() in request.raw for request in tunnel.requests)


def test_http2_is_used_where_it_is_offered(serve, authority):
    with closing(Http2(tls(authority, protocol="h2"))) as server:
        gateway = serve(upstream("p", server.url, **PRIVATE), trusted(authority))
        for _ in range(3):
            assert gateway.chat("m", stream=True).body == b"".join(answers.completion_events("over h2"))
    assert server.connections == 1


def test_a_change_keeps_the_connections_to_a_provider_until_its_authority_changes(serve, authority):
    with closing(Http2(tls(authority, protocol="h2"))) as server:
        gateway = serve(upstream("p", server.url, **PRIVATE), trusted(authority))
        assert gateway.chat("p::m", stream=True).status == 200

        def call_after(*resources):
            gateway.apply([gateway_with(auth={"required": False}, retry={"maxRetries": 0}), *resources])
            return gateway.chat("p::m", stream=True).status

        another = resource("Provider", "another", type="Mock")
        assert call_after(upstream("p", server.url, **PRIVATE), trusted(authority), another) == 200
        assert call_after(upstream("p", server.url, timeout="9s", **PRIVATE), trusted(authority)) == 200
        assert server.connections == 1
        assert call_after(upstream("p", server.url, **PRIVATE), trusted(trustme.CA())) == 502


@pytest.mark.parametrize("streams", [False, True])
def test_connections_to_a_provider_are_used_again(serve, provider, streams):
    gateway = serve(upstream("p", provider.url))
    assert {gateway.chat("m", stream=streams).status for _ in range(50)} == {200}
    assert provider.connections < 10
