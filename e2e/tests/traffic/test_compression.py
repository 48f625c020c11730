"""Compressed requests and replies."""

import gzip
import json
import re
import zlib
from pathlib import Path

import brotli
import pytest
import zstandard

import answers
from providers import whole
from standalone import CHAT, prompt

from .resources import mock, route, upstream

BODY = json.dumps(prompt("m", padding="x" * 5000)).encode()
CODINGS = {
    "gzip": gzip.compress,
    "deflate": zlib.compress,
    "br": lambda data: brotli.compress(data, quality=2),
    "zstd": zstandard.compress,
}
VARIATIONS = [
    ("GZIP", gzip.compress),
    ("identity", bytes),
    ("deflate", lambda data: zlib.compress(data, wbits=-15)),
    ("gzip", lambda data: gzip.compress(data[:9]) + gzip.compress(data[9:])),
    ("zstd", lambda data: zstandard.compress(data[:9]) + zstandard.compress(data[9:])),
]


def peak_mebibytes(gateway):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{gateway.process.pid}/status").read_text())[1]) >> 10


def zstd_zeros(window_log, mebibytes):
    """A frame that asks for this window and repeats one byte (RFC 8878)."""
    block, last = ((128 << 13 | 0b010 | end).to_bytes(3, "little") + b"\0" for end in (0, 1))
    return b"\x28\xb5\x2f\xfd\0" + bytes([window_log - 10 << 3]) + block * (mebibytes * 8 - 1) + last


def test_a_body_is_decoded_before_routing_and_sent_on_plain(serve, provider):
    gateway = serve(upstream("p", provider.url, lists="other"), route("m", "p"))
    for coding, compress in [*CODINGS.items(), *VARIATIONS]:
        assert gateway.post(CHAT, compress(BODY), {"content-encoding": coding}).served_by == "p"
        assert provider.last.body == BODY
        assert "content-encoding" not in provider.last.headers


@pytest.mark.parametrize("coding", CODINGS)
def test_a_bomb_is_refused_without_being_unpacked(serve, coding):
    gateway = serve(mock("mock"), maxRequestSize="1Mi")
    before, bomb = peak_mebibytes(gateway), CODINGS[coding](bytes(100 << 20))
    assert len(bomb) < 1 << 20
    assert gateway.post(CHAT, bomb, {"content-encoding": coding}).error == (413, "request_too_large")
    assert peak_mebibytes(gateway) - before < 50


@pytest.mark.parametrize("window_log", [26, 28])
def test_a_zstd_window_does_not_get_around_the_limit(serve, window_log):
    gateway = serve(mock("mock"), maxRequestSize="1Mi")
    before = peak_mebibytes(gateway)
    assert gateway.post(CHAT, zstd_zeros(window_log, 200), {"content-encoding": "zstd"}).status in (400, 413)
    assert peak_mebibytes(gateway) - before < 50


def test_brotli_with_a_window_of_a_gibibyte_is_refused(serve):
    body = bytes.fromhex("111e1800027b226d6f64656c223a226d227d03")  # {"model":"m"}
    assert serve(mock("mock")).post(CHAT, body, {"content-encoding": "br"}).error == (400, "invalid_encoding")


def test_a_body_that_is_not_what_its_encoding_says_is_refused(serve):
    gateway = serve(mock("mock"))
    for coding, compress in CODINGS.items():
        for body in (BODY, compress(BODY)[:-12]):
            assert gateway.post(CHAT, body, {"content-encoding": coding}).error == (400, "invalid_encoding"), coding
    assert gateway.post(CHAT, BODY, {"content-encoding": "compress"}).error == (415, "unsupported_encoding")


@pytest.mark.parametrize("coding", ["gzip", "deflate", "br"])
def test_a_reply_that_was_compressed_unasked_is_described_as_it_is_sent(serve, provider, coding):
    plain = json.dumps(answers.completion("Hello")).encode()
    provider.reply = whole(CODINGS[coding](plain), headers={"content-encoding": coding})
    reply = serve(upstream("p", provider.url)).chat("m", {"accept-encoding": coding})
    assert (reply.body, reply.headers.get("content-encoding")) == (plain, None)
