"""The real node itself: it is sealed off from the machine, and it offers what the other tests rely on.

The seal is checked by reading the node's state. Nothing is sent outward.
"""

import json
import os
import signal
import socket
from ipaddress import ip_network
from pathlib import Path

import pytest

from testcluster import CommandError, RealCluster, wait_for
from testcluster.realnode.sandbox import processes_in


def test_the_node_shares_no_namespace_with_the_machine(cluster):
    for kind in ("ipc", "mnt", "net", "pid", "uts"):
        on_node = cluster.sandbox.run("readlink", f"/proc/1/ns/{kind}").strip()
        assert on_node.startswith(f"{kind}:")
        # The parent is not on the node's network, as this thread is.
        assert on_node != str(Path(f"/proc/{os.getppid()}/ns/{kind}").readlink())


def test_every_link_and_route_of_the_node_leads_to_its_own_pods(cluster):
    def links_lead_to_pods() -> bool:
        links = json.loads(cluster.sandbox.run("ip", "-json", "link", "show", "up"))
        others = [link for link in links if link["ifname"] not in ("lo", "cni0")]
        assert others, "the operator's Pod has a link"
        assert {link.get("master") for link in others} == {"cni0"}

        # The far end of each link is in a namespace that containerd made, and those all have names.
        pod_networks = json.loads(cluster.sandbox.run("ip", "-json", "netns", "list"))
        assert {link["link_netnsid"] for link in others} <= {network.get("id") for network in pod_networks}
        return True

    # The link of a Pod that is just starting or ending is half made for a moment.
    wait_for(links_lead_to_pods, "every link to lead to a Pod")

    routes = json.loads(cluster.sandbox.run("ip", "-json", "route"))
    assert {(route["dst"], route["dev"]) for route in routes} == {("10.96.0.0/16", "cni0"), ("10.200.0.0/24", "cni0")}
    routes = json.loads(cluster.sandbox.run("ip", "-json", "-6", "route"))
    assert all(ip_network(route["dst"]).is_link_local for route in routes)


def test_the_machines_cgroups_and_kernel_settings_are_read_only(cluster):
    listing = cluster.sandbox.run("findmnt", "--json", "--list", "--output=TARGET,FSTYPE,VFS-OPTIONS")
    mounts = json.loads(listing)["filesystems"]
    modes = {mount["target"]: mount["vfs-options"].split(",")[0] for mount in mounts}
    cgroups = [mount["target"] for mount in mounts if mount["fstype"] in ("cgroup", "cgroup2")]

    assert {modes[target] for target in cgroups} == {"ro"}
    assert (modes["/sys"], modes["/proc/sys"]) == ("ro", "ro")


def test_a_container_stays_in_the_cgroups_of_whoever_started_the_node(cluster):
    pid = cluster.sandbox.run("pgrep", "--full", "^penstock operator").strip()
    assert cluster.sandbox.run("cat", f"/proc/{pid}/cgroup") == Path("/proc/self/cgroup").read_text()


def test_dns_knows_services_and_forwards_nowhere(cluster):
    service = cluster.namespace("default").get("service", "kubernetes")
    assert socket.getaddrinfo("kubernetes.default.svc", 443)[0][4] == (service["spec"]["clusterIP"], 443)
    with pytest.raises(socket.gaierror):
        cluster.resolve("absent.default.svc")
    assert "forward" not in (cluster.layout.state / "node" / "Corefile").read_text()


def test_killing_the_first_process_ends_everything_on_the_node(new_cluster):
    cluster: RealCluster = new_cluster()
    pid_namespace = cluster.sandbox.run("readlink", "/proc/1/ns/pid").strip()
    pids = processes_in(pid_namespace)
    (first,) = [pid for pid in pids if f"NSpid:\t{pid}\t1\n" in status_of(pid)]
    # A container has a PID namespace of its own, below the node's.
    operator = cluster.sandbox.run("pgrep", "--full", "^penstock operator").strip()
    containers = cluster.sandbox.run("readlink", f"/proc/{operator}/ns/pid").strip()
    assert processes_in(containers)

    os.kill(first, signal.SIGKILL)

    wait_for(lambda: not cluster.sandbox.is_running(), "the node to end")
    assert processes_in(pid_namespace) == processes_in(containers) == []


def status_of(pid: int) -> str:
    try:
        return Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return ""


@pytest.mark.parametrize("fs_group", [None, 2000])
def test_a_claim_binds_and_only_an_fs_group_makes_it_writable(namespace, fs_group):
    claim = {"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": "1Gi"}}}
    namespace.apply({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": {"name": "data"}, "spec": claim})
    app = namespace.start_app(
        container={"volumeMounts": [{"name": "data", "mountPath": "/data"}]},
        spec={
            "volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}],
            "securityContext": {
                "runAsNonRoot": True,
                "seccompProfile": {"type": "RuntimeDefault"},
                "fsGroup": fs_group,
            },
        },
    )

    if fs_group:
        assert namespace.exec(app, "sh", "-c", "touch /data/file && stat -c %g /data/file") == f"{fs_group}\n"
    else:
        with pytest.raises(CommandError, match="Permission denied"):
            namespace.exec(app, "touch", "/data/file")


def test_a_pod_reaches_the_servers_that_a_test_starts_and_its_log_can_be_read(cluster, namespace, redis, postgres):
    host = cluster.for_pods("127.0.0.1")
    script = f"nc {host} {redis.port} -e true && nc {host} {postgres.port} -e true && echo reached; sleep 600"
    app = namespace.start_app(container={"command": ["sh", "-c", script]}, spec={"terminationGracePeriodSeconds": 0})
    assert wait_for(app.logs, "the Pod's log") == "reached\n"
