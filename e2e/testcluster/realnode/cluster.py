"""A cluster with a real node. It needs root."""

import functools
import re
import shutil
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

from .. import tools
from ..api import Object
from ..cluster import BaseCluster
from ..controlplane import Flags
from ..errors import CommandError
from ..layout import CHART, Layout
from .addresses import CLUSTER_DOMAIN, LOOPBACK_FROM_PODS, NODE_ADDRESS
from .daemons import NodeDaemons
from .images import Images
from .namespace import RealNamespace
from .sandbox import Sandbox
from .volumes import create_storage


class RealCluster(BaseCluster[RealNamespace]):
    """Clusters in different directories run side by side. Each has the same addresses, in a network of its own."""

    def __init__(self, directory: Path) -> None:
        layout = Layout(directory.absolute())
        self.sandbox = Sandbox(layout)
        super().__init__(layout, self.sandbox)
        self._images = Images(layout, self.sandbox)
        self._daemons = NodeDaemons(self._plane, self.sandbox)

    def up(self, chart: Path = CHART, values: Object | None = None, images: Mapping[str, Path] | None = None) -> None:
        """Starts the cluster and installs `chart` with `values`. It leaves alone what already runs.

        The binary under test becomes the image that this checkout's chart names by default.
        `images` names other binaries to load before the chart is installed, as `load_image` does.
        """
        self.sandbox.check_machine()
        programs = tools.prepare()
        if not self.sandbox.is_running():
            self.down()
            shutil.rmtree(self.layout.logs, ignore_errors=True)
            # With this address, a client that is run outside the node by mistake sends nothing beyond the machine.
            self._plane.create("localhost")
            self.sandbox.start()
        self._link(programs)

        self._daemons.start_containerd()
        self._images.prepare()
        for name, binary in {default_image(): programs["penstock"], **(images or {})}.items():
            self.load_image(name, binary)

        self._start_control_plane(chart, values)
        self.system.apply({"apiVersion": "v1", "kind": "List", "items": create_storage(self.layout)})
        self._daemons.start_kubernetes()
        self.operator()

    def down(self) -> None:
        self.sandbox.stop()
        super().down()

    def namespace(self, name: str) -> RealNamespace:
        return RealNamespace(self.layout, self.sandbox, name)

    def load_image(self, name: str, binary: Path) -> None:
        """Builds the Dockerfile around `binary`, and gives the node the image under a name such as "penstock:old"."""
        self._images.load_penstock(name, binary)

    @contextmanager
    def inside(self) -> Iterator[None]:
        """Puts the calling thread on the node's network, with the threads and processes that it then starts.

        They reach Pods and Services, and nothing of the machine's. In this process, names that end in .svc resolve.
        """
        getaddrinfo = socket.getaddrinfo
        resolve = functools.cache(self.resolve)

        def with_cluster_names(host: Any, *arguments: Any, **options: Any) -> Any:
            name = host.decode() if isinstance(host, bytes) else host
            if name and name.endswith((".svc", f".{CLUSTER_DOMAIN}")):
                host = resolve(name)
            return getaddrinfo(host, *arguments, **options)

        with self.sandbox.network(), patch("socket.getaddrinfo", with_cluster_names):
            yield

    def resolve(self, name: str) -> str:
        """Asks the cluster's DNS for the address of a name such as "penstock.default.svc"."""
        try:
            return self.sandbox.run("getent", "ahostsv4", name).split()[0]
        except CommandError as error:
            raise socket.gaierror(socket.EAI_NONAME, f"the cluster's DNS does not know {name}") from error

    def for_pods(self, url: str) -> str:
        """The URL by which Pods reach a server that was started `inside`, on 127.0.0.1."""
        return url.replace("127.0.0.1", LOOPBACK_FROM_PODS)

    def _api_server_flags(self) -> Flags:
        return {
            "bind-address": "0.0.0.0",
            "advertise-address": NODE_ADDRESS,
            "kubelet-preferred-address-types": "InternalIP",
        }

    def _controller_flags(self) -> Flags:
        return {
            # The default is a folder of the machine's, which the controller manager would create.
            "flex-volume-plugin-dir": "/var/lib/kubelet/volume-plugins",
            # At the default of 20, the stock of volumes would take seconds to become available.
            "kube-api-qps": 200,
        }


def default_image() -> str:
    """The image that the chart names when it is given no values."""
    (version,) = re.findall(r'^appVersion: "?([^"\s]+)', (CHART / "Chart.yaml").read_text(), re.MULTILINE)
    return f"penstock:{version}"
