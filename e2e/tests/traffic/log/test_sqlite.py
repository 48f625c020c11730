"""SQLite's files. They keep to one folder, as they must in a container whose root is read-only."""

import os
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ..resources import bearer, key, mock, token
from .proxies import id_of

pytestmark = pytest.mark.parametrize("driver", ["sqlite"], indirect=True)
MIB = 1 << 20
# SQLite takes the first folder that the process may write to. This one passes that check, but can hold no file.
NO_TEMP_FOLDER = {"TMPDIR": "/proc/self/fd", "SQLITE_TMPDIR": "/proc/self/fd"}


def peak_memory(gateway):
    status = Path(f"/proc/{gateway.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+) kB", status)[1]) * 1024


def copy_record_for_users(database, count):
    """Copies the only record for this many users, each with an id of 250 characters."""
    columns = [name for _, name, *_ in database.sql("PRAGMA table_info(penstock_records)")]
    changed = {"id": "id || number", "user_id": "printf('%0250d', number)", "detail": "'{}'"}
    values = ", ".join(changed.get(name, name) for name in columns)
    numbers = f"SELECT 1 UNION ALL SELECT number + 1 FROM numbers WHERE number < {count}"
    database.sql(
        f"WITH RECURSIVE numbers (number) AS ({numbers})"
        f" INSERT INTO penstock_records SELECT {values} FROM numbers, (SELECT * FROM penstock_records LIMIT 1)"
    )


def test_batches_with_user_and_session_ids_need_no_temp_folder(start, tmp_path):
    # The folder's name has to be quoted for SQLite.
    gateway = start(mock("mock"), env=NO_TEMP_FOLDER, home=tmp_path / "the gateway's home")
    for batch in range(20):
        labels = (os.urandom(64).hex() for _ in range(100))
        gateway.api.ingest(*({"tags": {"user_id": label, "session_id": label}} for label in labels))
        gateway.api.reaches(100 * (batch + 1))


def test_a_large_query_needs_no_temp_folder_and_little_memory(start, database):
    gateway = start(mock("mock"), env=NO_TEMP_FOLDER)
    gateway.api.ingest({})
    assert gateway.api.read("/api/v1/users/summary")["total"] == 0
    before = peak_memory(gateway)

    # Their ids alone take 36 MiB.
    copy_record_for_users(database, 150_000)
    assert gateway.api.read("/api/v1/users/summary", limit=10)["total"] == 150_000
    assert peak_memory(gateway) - before < 30 * MIB


def read_copy(file, folder, statement):
    """Asks a copy of this one file."""
    copy = shutil.copy(file, folder / f"copy-of-{file.name}")
    with closing(sqlite3.connect(copy)) as connection:
        return [value for [value] in connection.execute(statement)]


def test_after_a_clean_stop_each_file_is_whole_without_its_wal(start, database, tmp_path):
    gateway = start(mock("mock"), key("owner", role="Owner"))
    api = gateway.api.using("owner")
    assert api.post("/api/v1/invitations", {"email": "ada@example.com", "role": "viewer"}).status == 201
    ids = [api.record(gateway.chat("m", bearer(token("owner"))))["id"]]
    ids.append(id_of(gateway.chat("m", bearer(token("owner")))))
    gateway.finish()

    assert read_copy(database.path, tmp_path, "SELECT id FROM penstock_records ORDER BY id") == sorted(ids)
    emails = read_copy(gateway.data / "accounts.sqlite", tmp_path, "SELECT email FROM penstock_invitations")
    assert emails == ["ada@example.com"]
