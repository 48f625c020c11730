"""Configures and starts the programs that make a node."""

import json
from dataclasses import dataclass
from pathlib import Path

from ..controlplane import ControlPlane, listens
from ..errors import CommandError
from ..namespace import condition
from .addresses import BRIDGE, CLUSTER_DOMAIN, NODE_ADDRESS, NODE_NAME, POD_NETWORK
from .images import PAUSE_IMAGE
from .sandbox import Sandbox

KUBE_PROXY_HEALTH_PORT = 10256
DNS_PORT = 53

# The machine's cgroups are read-only on the node, so resource limits are not enforced.
CRUN_WITHOUT_CGROUPS = """#!/bin/sh
exec crun --cgroup-manager=disabled "$@"
"""

CNI_NETWORK = {
    "cniVersion": "1.0.0",
    "name": "pods",
    "plugins": [
        {
            "type": "bridge",
            "bridge": BRIDGE,
            "isDefaultGateway": True,
            # A Pod may reach itself through its Service.
            "hairpinMode": True,
            "ipam": {"type": "host-local", "subnet": POD_NETWORK, "gateway": NODE_ADDRESS},
        }
    ],
}

KUBELET_CONFIGURATION = {
    "apiVersion": "kubelet.config.k8s.io/v1beta1",
    "kind": "KubeletConfiguration",
    # Nothing outside the node can reach the kubelet.
    "authentication": {"anonymous": {"enabled": True}, "webhook": {"enabled": False}},
    "authorization": {"mode": "AlwaysAllow"},
    "clusterDNS": [NODE_ADDRESS],
    "clusterDomain": CLUSTER_DOMAIN,
    "resolvConf": "",
    # With these, the kubelet makes no cgroup and accepts that it cannot change the kernel's settings.
    "cgroupsPerQOS": False,
    "enforceNodeAllocatable": [],
    "featureGates": {"KubeletInUserNamespace": True},
    "oomScoreAdj": 0,
    "failSwapOn": False,
    "makeIPTablesUtilChains": False,
    # A full disk must not cost Pods or images, which could not be pulled again.
    "evictionHard": {"nodefs.available": "0%", "imagefs.available": "0%"},
    "imageGCHighThresholdPercent": 100,
    # The default is a folder of the machine's, which the kubelet would create.
    "volumePluginDir": "/var/lib/kubelet/volume-plugins",
    # A changed Secret reaches a Pod's volume within this time. The default is a minute.
    "syncFrequency": "3s",
}


@dataclass(frozen=True)
class NodeDaemons:
    plane: ControlPlane
    sandbox: Sandbox

    def start_containerd(self) -> None:
        runtime = self._write("crun", CRUN_WITHOUT_CGROUPS)
        runtime.chmod(0o755)
        network = self._write("cni/pods.conflist", json.dumps(CNI_NETWORK))
        configuration = f"""
            version = 2
            # This plugin would create /opt/containerd on the machine.
            disabled_plugins = ["io.containerd.internal.v1.opt"]

            [plugins."io.containerd.grpc.v1.cri"]
            sandbox_image = "{PAUSE_IMAGE}"
            disable_apparmor = true
            disable_cgroup = true
            restrict_oom_score_adj = true
            cni.bin_dir = "/usr/lib/cni"
            cni.conf_dir = "{network.parent}"

            [plugins."io.containerd.grpc.v1.cri".containerd.runtimes.runc]
            runtime_type = "io.containerd.runc.v2"
            options.BinaryName = "{runtime}"
        """
        command = ["containerd", f"--config={self._write('containerd.toml', configuration)}"]
        self.plane.run("containerd", command, self._containerd_answers)

    def start_kubernetes(self) -> None:
        """Needs the API server, containerd and the pause image."""
        self._start_scheduler()
        self._start_kubelet()
        self._start_kube_proxy()
        self._start_dns()

    def _start_scheduler(self) -> None:
        flags = {"kubeconfig": self.plane.layout.kubeconfig, "leader-elect": "false", "secure-port": 0}
        # It serves nothing that could be asked. The operator's Pod, which is waited for, shows that it works.
        self.plane.start("kube-scheduler", flags, lambda: True)

    def _start_kubelet(self) -> None:
        flags = {
            "kubeconfig": self.plane.layout.kubeconfig,
            "config": self._write("kubelet.json", json.dumps(KUBELET_CONFIGURATION)),
            "node-ip": NODE_ADDRESS,
        }
        self.plane.start("kubelet", flags, self._node_is_ready)

    def _start_kube_proxy(self) -> None:
        flags = {
            "kubeconfig": self.plane.layout.kubeconfig,
            "proxy-mode": "nftables",
            "cluster-cidr": POD_NETWORK,
            # Zero leaves each of these kernel settings as it is.
            "conntrack-max-per-core": 0,
            "conntrack-tcp-timeout-close-wait": 0,
            "conntrack-tcp-timeout-established": 0,
            "oom-score-adj": 0,
        }
        self.plane.start("kube-proxy", flags, lambda: listens(NODE_ADDRESS, KUBE_PROXY_HEALTH_PORT))

    def _start_dns(self) -> None:
        # There is no `forward`, so a name outside the cluster does not resolve.
        corefile = f"""
            .:{DNS_PORT} {{
                bind {NODE_ADDRESS}
                errors
                kubernetes {CLUSTER_DOMAIN} in-addr.arpa {{
                    kubeconfig "{self.plane.layout.kubeconfig}"
                }}
            }}
        """
        self.plane.start(
            "coredns", {"conf": self._write("Corefile", corefile)}, lambda: listens(NODE_ADDRESS, DNS_PORT)
        )

    def _containerd_answers(self) -> bool:
        try:
            self.sandbox.run("ctr", "version")
        except CommandError:
            return False
        return True

    def _node_is_ready(self) -> bool:
        api = self.plane.api()
        path = f"/api/v1/nodes/{NODE_NAME}"
        return api.answers(path) and condition(api.send("GET", path)).get("status") == "True"

    def _write(self, name: str, content: str) -> Path:
        path = self.plane.layout.state / "node" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content)
        return path
