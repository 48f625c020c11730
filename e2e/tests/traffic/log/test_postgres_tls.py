"""What `sslmode` and `caRef` check of a Postgres, for the log and the accounts."""

from contextlib import closing

import pytest
import trustme

from testcluster import wait_for
from teststores import Postgres

from ..resources import bearer, key, mock, secret, token
from .proxies import Proxies

SIGNER = trustme.CA()
STRANGER = trustme.CA()
# The certificate has this name, and not the server's address.
NAME = "localhost"
ADDRESS = "127.0.0.1"

# The URL's host and sslmode, the authority in caRef, the one that the machine trusts, and whether that connects.
CASES = {
    "verify-ca ignores the name": (ADDRESS, "verify-ca", SIGNER, STRANGER, True),
    "verify-ca trusts only caRef": (ADDRESS, "verify-ca", STRANGER, SIGNER, False),
    "require ignores the name": (ADDRESS, "require", SIGNER, STRANGER, True),
    "require checks the chain against caRef": (ADDRESS, "require", STRANGER, SIGNER, False),
    "require alone checks nothing": (ADDRESS, "require", None, STRANGER, True),
    "verify-full takes the right name": (NAME, "verify-full", SIGNER, STRANGER, True),
    "verify-full refuses another name": (ADDRESS, "verify-full", SIGNER, STRANGER, False),
    "verify-full alone trusts the machine's authorities": (NAME, "verify-full", None, SIGNER, True),
    "verify-full alone refuses other authorities": (NAME, "verify-full", None, STRANGER, False),
    "caRef alone checks the name": (ADDRESS, None, SIGNER, STRANGER, False),
    "caRef alone also trusts the machine's authorities": (NAME, None, STRANGER, SIGNER, True),
}


@pytest.fixture(scope="module")
def server():
    with closing(Postgres(SIGNER.issue_cert(NAME).private_key_and_cert_chain_pem.bytes())) as server:
        yield server


@pytest.mark.parametrize(("host", "mode", "ca", "machines", "connects"), CASES.values(), ids=CASES)
def test_the_server_is_checked_as_sslmode_says(server, tmp_path, host, mode, ca, machines, connects):
    machines.cert_pem.write_to_path(tmp_path / "machine.pem")
    with closing(Proxies(server.create(), tmp_path)) as start:
        url = start.database.url.replace(ADDRESS, host) + (f"?sslmode={mode}" if mode else "")
        env = {"DATABASE_URL": url, "SSL_CERT_FILE": str(tmp_path / "machine.pem")}
        resources = [mock("mock"), key("owner", role="Owner")]
        storage = None
        if ca:
            resources.append(secret("ca", **{"ca.crt": ca.cert_pem.bytes().decode()}))
            storage = start.database.storage(caRef={"name": "ca"})
        gateway = start(*resources, storage=storage, env=env)

        api = gateway.api.using("owner")
        assert api.get("/api/v1/members").status == (200 if connects else 503)
        if connects:
            api.record(gateway.chat("m", bearer(token("owner"))))
        else:
            assert "certificate" in wait_for(lambda: gateway.trouble, "a refusal")
