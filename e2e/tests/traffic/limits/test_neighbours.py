"""One project's load does not make another's requests fail."""

import json
import socket
from contextlib import ExitStack, closing
from urllib.parse import urlsplit

import pytest

import answers
from providers import stall, stream, whole
from standalone import CHAT, Client, prompt
from testcluster import wait_for

from ..resources import key, token
from .accounts import as_key, call, manifests, priced, project

# With 256 MiB of memory, there are 32 MiB of room for bodies.
MEMORY = "--memory=256Mi"
MIB = 1 << 20


@pytest.fixture
def neighbours(run, provider):
    """The keys `a` and `b` are of two projects, and call one Provider."""
    tenants = [project("a"), project("b"), key("a", project="a"), key("b", project="b")]
    return lambda *flags: run(manifests(priced(provider.url), *tenants), *flags)


def large_prompt(size, **fields):
    return json.dumps(prompt("m", **fields)).encode().ljust(size)


def start_upload(gateway, name, size):
    """Sends all but the end of a body."""
    address = urlsplit(gateway.url)
    connection = socket.create_connection((address.hostname, address.port), timeout=30)
    head = f"POST {CHAT} HTTP/1.1\r\nhost: x\r\nauthorization: Bearer {token(name)}\r\ncontent-length: {size}\r\n\r\n"
    connection.sendall(head.encode() + large_prompt(size)[:-1])
    return connection


def test_a_pause_that_one_project_was_asked_for_does_not_shut_out_another(neighbours, provider):
    provider.script(whole({"error": {"message": "Limit 30000, Requested 29900"}}, 429, {"retry-after": "60"}))
    gateway = neighbours()
    assert call(gateway, "a").status == 429
    assert call(gateway, "b").status == 200
    assert call(gateway, "a").error == (429, "all_targets_busy")
    assert len(provider.requests) == 2


def test_one_projects_unfinished_uploads_leave_room_for_anothers_bodies(neighbours):
    gateway = neighbours(MEMORY)
    with ExitStack() as uploads:
        for _ in range(4):
            uploads.enter_context(start_upload(gateway, "a", 8 * MIB))
        wait_for(lambda: gateway.post(CHAT, large_prompt(4 * MIB), as_key("a")).status == 503, "the share to be full")
        wait_for(lambda: gateway.post(CHAT, large_prompt(4 * MIB), as_key("b")).status == 200, "room for the other")


def test_an_open_stream_has_let_go_of_its_body(neighbours, provider):
    gateway = neighbours(MEMORY)
    provider.reply = stream(answers.chat_chunk("word"), stall)
    image = {"type": "image_url", "image_url": {"url": "data:image/png;base64,iVBORw0KGgoA" + "A" * 10 * MIB}}
    body = {"model": "m", "stream": True, "messages": [{"role": "user", "content": [image]}]}
    with ExitStack() as streams:
        for _ in range(5):
            client = streams.enter_context(closing(Client(gateway.url, as_key("a"))))
            assert streams.enter_context(client.open(CHAT, body)).status == 200
