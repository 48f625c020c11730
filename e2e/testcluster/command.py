"""The command line."""

import argparse
import os
import shlex
import subprocess
import sys
from pathlib import Path

from . import clients
from .errors import ClusterError
from .layout import REPOSITORY, Layout
from .realnode.cluster import RealCluster
from .standin import Cluster

STAND_IN_DIRECTORY = REPOSITORY / "target" / "cluster"
REAL_NODE_DIRECTORY = REPOSITORY / "target" / "real-cluster"


def main() -> int:
    arguments = _parser().parse_args()
    try:
        if arguments.action == "run":
            return _run_on_node([arguments.program, *arguments.arguments])
        if arguments.action == "down":
            RealCluster(REAL_NODE_DIRECTORY).down()
            Cluster(STAND_IN_DIRECTORY).down()
            print("The cluster is down.")
        elif arguments.real_node:
            RealCluster(REAL_NODE_DIRECTORY).up()
            print(_real_node_instructions(Layout(REAL_NODE_DIRECTORY)))
        else:
            Cluster(STAND_IN_DIRECTORY).up()
            print(_stand_in_instructions(Layout(STAND_IN_DIRECTORY)))
    except ClusterError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nInterrupted. `e2e/cluster down` ends whatever was started.", file=sys.stderr)
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description="Runs Penstock's operator on a real Kubernetes control plane, without Docker.",
        epilog="Builds target/release/penstock, unless PENSTOCK_BIN names the binary to run.",
    )
    actions = parser.add_subparsers(dest="action", required=True)

    up = actions.add_parser("up", help="start a cluster and leave it running")
    up.add_argument("--real-node", action="store_true", help="run Pods as containers, with Services (needs root)")

    actions.add_parser("down", help="discard the clusters that `up` started")

    run = actions.add_parser("run", help="run a command, such as kubectl, curl or bash, on the real node")
    run.add_argument("program")
    run.add_argument("arguments", nargs=argparse.REMAINDER)
    return parser


def _run_on_node(command: list[str]) -> int:
    cluster = RealCluster(REAL_NODE_DIRECTORY)
    cluster.sandbox.check_machine()
    environment = clients.environment(cluster.layout)
    environment["PATH"] = f"{cluster.layout.bin}{os.pathsep}{os.environ.get('PATH', os.defpath)}"
    return subprocess.call(cluster.sandbox.enter(command, Path.cwd()), env=environment)


def _stand_in_instructions(layout: Layout) -> str:
    return f"""\
The cluster is up and the operator is ready. To use it:

  export KUBECONFIG={shlex.quote(str(layout.kubeconfig))}
  export PATH={shlex.quote(str(layout.bin))}:"$PATH"
  kubectl apply -f examples/kubernetes/
  kubectl get penstock -A
  kubectl get pods -A -o wide

Services carry no traffic here: call a proxy at its Pod's IP, port 4000.
In place of `kubectl logs`, read the files in {layout.logs}.
`e2e/cluster down` discards the cluster."""


def _real_node_instructions(layout: Layout) -> str:
    return f"""\
The cluster is up and the operator is ready. It has a network of its own, so run commands on its node:

  e2e/cluster run kubectl apply -f examples/kubernetes/
  e2e/cluster run kubectl get penstock -A
  e2e/cluster run curl http://penstock.default.svc/v1/models
  e2e/cluster run bash

The logs of Kubernetes itself are in {layout.logs}.
`e2e/cluster down` discards the cluster."""
