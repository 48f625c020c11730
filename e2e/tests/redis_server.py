"""Real Redis and Valkey servers on loopback ports. They write their data only when they are told to."""

import socket
import subprocess
from pathlib import Path

import trustme
import valkey

from installed import program
from testcluster import wait_for

PASSWORD = "the-password-of-redis"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as bound:
        return bound.getsockname()[1]


class Redis:
    """With an `authority`, `url` is a TLS port. `client` is the test's own connection."""

    def __init__(
        self,
        home: Path,
        name: str = "redis-server",
        authority: trustme.CA | None = None,
        cluster: bool = False,
        knows_auth: bool = True,
    ) -> None:
        home.mkdir()
        self.home, self.port, self.bus_port, tls_port = home, free_port(), free_port(), free_port()
        password = PASSWORD if knows_auth else ""
        settings = {"bind": "127.0.0.1", "port": self.port, "requirepass": password, "save": "", "logfile": "log"}
        if cluster:
            settings |= {"cluster-enabled": "yes", "cluster-port": self.bus_port}
        if authority:
            authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(home / "tls.pem")
            settings |= {"tls-port": tls_port, "tls-cert-file": "tls.pem", "tls-key-file": "tls.pem"}
            settings |= {"tls-auth-clients": "no"}
        self.command = [program(name), *(word for key, value in settings.items() for word in (f"--{key}", str(value)))]
        self.command += [] if knows_auth else ["--rename-command", "AUTH", ""]
        scheme, port = ("rediss", tls_port) if authority else ("redis", self.port)
        self.url = f"{scheme}://:{PASSWORD}@127.0.0.1:{port}"
        self.client = valkey.Valkey("127.0.0.1", self.port, password=password, decode_responses=True, socket_timeout=30)
        self.start()

    def start(self) -> None:
        """Empty, or with what `client.save()` last wrote."""
        self.process = subprocess.Popen(self.command, cwd=self.home, stdin=subprocess.DEVNULL)

        def answers() -> bool:
            try:
                return self.client.ping()
            except valkey.ConnectionError:
                return False

        try:
            wait_for(answers, "Redis to start", interval=0.01)
        except BaseException:
            self.kill()
            raise

    def kill(self) -> None:
        self.client.close()
        self.process.kill()
        self.process.wait()


def join(nodes: list[Redis]) -> None:
    """Makes one Cluster of them, with an equal part of the slots each."""
    for index, node in enumerate(nodes):
        first, last = (16384 * at // len(nodes) for at in (index, index + 1))
        node.client.execute_command("CLUSTER", "ADDSLOTSRANGE", first, last - 1)
        node.client.execute_command("CLUSTER", "MEET", "127.0.0.1", nodes[0].port, nodes[0].bus_port)
    wait_for(lambda: all(it.client.cluster("info")["cluster_state"] == "ok" for it in nodes), "the Cluster to form")
