"""Reads what a gateway has kept."""

import sqlite3
from collections.abc import Mapping
from contextlib import closing
from typing import Any

from standalone import Client, Response, Standalone
from testcluster import wait_for

CAPTURED = {"captureBodies": True}


def record(gateway: Standalone, reply: Response, headers: Mapping[str, str] | None = None) -> dict[str, Any]:
    """The record of the request that got this reply."""
    with closing(Client(gateway.console_url, headers)) as console:
        path = f"/api/traces/{reply.headers['x-penstock-request-id']}"
        wait_for(lambda: console.get(path).status == 200, "the record", interval=0.02)
        return console.get(path).json


def findings(gateway: Standalone, reply: Response) -> list[tuple[str, str]]:
    return [(it["guard"], it["action"]) for it in record(gateway, reply).get("findings", [])]


def database(gateway: Standalone) -> str:
    wait_for(lambda: gateway.metric("penstock_log_records_total"), "the database to be made")
    with closing(sqlite3.connect(f"file:{gateway.data / 'log.sqlite'}?mode=ro", uri=True)) as connection:
        return "\n".join(connection.iterdump())


def files(gateway: Standalone, folder: str = "") -> bytes:
    return b"".join(it.read_bytes() for it in (gateway.data / folder).rglob("*") if it.is_file())
