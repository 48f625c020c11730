"""Runs kubectl, helm and penstock against one cluster, and never against the user's own."""

import os
import subprocess

from .errors import CommandError
from .host import Host
from .layout import Layout

COMMAND_SECONDS = 180


def environment(layout: Layout) -> dict[str, str]:
    """The caller's variables, changed so that kubectl, helm and penstock use this cluster."""
    # HELM_KUBEAPISERVER and its kin outrank the kubeconfig, and a kuberc changes what kubectl's commands do.
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("HELM_")}
    return inherited | {
        "KUBECONFIG": str(layout.kubeconfig),
        "KUBECACHEDIR": str(layout.state / "kubectl-cache"),
        "KUBERC": "off",
    }


def run(layout: Layout, host: Host, program: str, *arguments: str, stdin: str = "") -> str:
    with host.network():
        done = subprocess.run(
            [layout.bin / program, *arguments],
            input=stdin,
            env=environment(layout),
            capture_output=True,
            text=True,
            timeout=COMMAND_SECONDS,
            check=False,
        )
    if done.returncode != 0:
        raise CommandError(f"`{program} {' '.join(arguments)}` failed:\n{done.stdout}{done.stderr}".strip())
    return done.stdout
