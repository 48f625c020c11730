"""A cluster whose node is the stand-in of `testcluster.node`. It needs no root."""

import shutil
import socket
import sys
import zlib
from contextlib import suppress
from pathlib import Path

from . import tools
from .cluster import BaseCluster
from .controlplane import ETCD_PORT, Flags
from .errors import ClusterError
from .host import Host
from .layout import CHART, Layout
from .namespace import Namespace
from .node import NODE

CONTROLLERS = (
    "clusterrole-aggregation-controller",
    "deployment-controller",
    "disruption-controller",
    "garbage-collector-controller",
    "namespace-controller",
    "replicaset-controller",
    "root-ca-certificate-publisher-controller",
    "serviceaccount-controller",
)


class Cluster(BaseCluster[Namespace]):
    """Clusters in different directories run side by side, each on a 127.x network of its own."""

    def __init__(self, directory: Path) -> None:
        super().__init__(Layout(directory.absolute()), Host())

    def up(self) -> None:
        programs = tools.prepare()
        if not self._plane.daemon("etcd").pid():
            self.down()
            shutil.rmtree(self.layout.logs, ignore_errors=True)
            self._plane.create(_free_address(self.layout.root))
        self._link(programs)
        self._start_control_plane(CHART, None)
        self._start_node()
        self.operator()

    def namespace(self, name: str) -> Namespace:
        return Namespace(self.layout, self._host, name)

    def _api_server_flags(self) -> Flags:
        return {
            "bind-address": self._plane.address,
            "advertise-address": self._plane.address,
            # Endpoints refuse loopback addresses.
            "endpoint-reconciler-type": "none",
        }

    def _controller_flags(self) -> Flags:
        return {"controllers": ",".join(CONTROLLERS)}

    def _start_node(self) -> None:
        network = self._plane.address.removesuffix(".0.1")
        command = [sys.executable, "-m", "testcluster.node", str(self.layout.root), network]
        self._plane.run("node", command, lambda: self._plane.api().answers(f"/api/v1/nodes/{NODE}"))


def _free_address(directory: Path) -> str:
    """The first address of a 127.x network that no cluster uses. A running etcd marks a network as taken.

    The search starts from the directory's name, so that clusters that start together look in different places.
    """
    first = zlib.crc32(bytes(directory))
    for step in range(250):
        address = f"127.{1 + (first + step) % 250}.0.1"
        with suppress(OSError), socket.create_server((address, ETCD_PORT)):
            return address
    raise ClusterError(f"port {ETCD_PORT} is taken on every loopback address")
