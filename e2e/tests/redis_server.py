"""Real Redis and Valkey servers on loopback ports. They write their data only when they are told to."""

import socket
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

import trustme
import valkey

from installed import program
from testcluster import wait_for

PASSWORD = "the-password-of-redis"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as bound:
        return bound.getsockname()[1]


class Redis:
    """With an `authority`, `url` is a TLS port. `client` is the test's own connection.

    Its certificate is only for `host`, which `url` has too. To other servers it announces its IP address.
    `configuration` is the text of its configuration file, and `flags` go before all settings.
    """

    def __init__(
        self,
        home: Path,
        name: str = "redis-server",
        authority: trustme.CA | None = None,
        cluster: bool = False,
        knows_auth: bool = True,
        host: str = "127.0.0.1",
        configuration: str = "",
        flags: tuple[str, ...] = (),
    ) -> None:
        home.mkdir()
        self.home, self.port, self.bus_port, tls_port = home, free_port(), free_port(), free_port()
        password = PASSWORD if knows_auth else ""
        settings = {"bind": "127.0.0.1", "port": self.port, "requirepass": password, "save": "", "logfile": "log"}
        if cluster:
            settings |= {"cluster-enabled": "yes", "cluster-port": self.bus_port}
        if authority:
            authority.issue_cert(host).private_key_and_cert_chain_pem.write_to_path(home / "tls.pem")
            settings |= {"tls-port": tls_port, "tls-cert-file": "tls.pem", "tls-key-file": "tls.pem"}
            authority.cert_pem.write_to_path(home / "ca.pem")
            settings |= {"tls-auth-clients": "no", "tls-ca-cert-file": "ca.pem"}
            settings |= {"tls-cluster": "yes" if cluster else "no", "tls-replication": "yes"}
        (home / "redis.conf").write_text(configuration)
        self.command = [program(name), home / "redis.conf", *flags]
        self.command += [word for key, value in settings.items() for word in (f"--{key}", str(value))]
        self.command += [] if knows_auth else ["--rename-command", "AUTH", ""]
        self.url_port = tls_port if authority else self.port
        self.url = f"{'rediss' if authority else 'redis'}://:{PASSWORD}@{host}:{self.url_port}"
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


class SentinelGroup:
    """A master, its replica, and a Sentinel that watches them. `options` are those of each `Redis`."""

    def __init__(self, new_redis: Callable[..., Redis], **options: Any) -> None:
        self.master = new_redis(configuration="repl-diskless-sync-delay 0", **options)
        following = f"replicaof 127.0.0.1 {self.master.url_port}\nmasterauth {PASSWORD}"
        self.replica = new_redis(configuration=following, **options)
        wait_for(lambda: self.replica.client.info()["master_link_status"] == "up", "the replica to follow")
        watching = [
            f"sentinel monitor main 127.0.0.1 {self.master.url_port} 1",
            f"sentinel auth-pass main {PASSWORD}",
            "sentinel down-after-milliseconds main 500",
            "sentinel failover-timeout main 2000",
        ]
        self.sentinel = new_redis(configuration="\n".join(watching), flags=("--sentinel",), **options)
        self.url = f"{self.sentinel.url}?master_name=main"

    def fail_over(self) -> None:
        """Kills the master, and waits until the replica has taken its place."""

        def knows_replica() -> bool:
            return any(it["master-link-status"] == "ok" for it in self.sentinel.client.sentinel_slaves("main"))

        wait_for(knows_replica, "the Sentinel to find the replica")
        self.master.kill()
        promoted = self.replica.url_port
        wait_for(lambda: self.sentinel.client.sentinel_master("main")["port"] == promoted, "the failover")
