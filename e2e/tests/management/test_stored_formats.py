"""What earlier versions wrote. Add to `stored/`, and never change a file there."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from .site import PASSWORD

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("version", [1])
def test_an_earlier_versions_accounts_and_resources_open_whole(new_site, tmp_path, version):
    (tmp_path / "data").mkdir()
    shutil.copy(STORED / f"console-{version}.json", tmp_path / "data/console.json")
    with closing(sqlite3.connect(tmp_path / "data/accounts.sqlite")) as connection:
        connection.executescript((STORED / f"accounts-{version}.sql").read_text())
    site = new_site(home=tmp_path)
    assert "provider.create" in [it["action"] for it in site.owner.items("/api/v1/audit")]

    ada, stranger = (
        site.nobody.admitted(site.nobody.enter("/api/v1/login", email=email, password=PASSWORD))
        for email in ("ada@example.com", "owner@acme.example")
    )
    assert [(it["id"], it["role"]) for it in ada.items("/api/v1/projects")] == [("shop", "owner")]
    assert [it["name"] for person in (ada, stranger) for it in person.items("/api/v1/keys")] == [
        "The shop",
        "First key",
    ]
    assert site.chat(site.holder("shop"), "made").served_by == "second"
