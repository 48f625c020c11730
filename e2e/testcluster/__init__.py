"""A real Kubernetes control plane as plain processes, with Penstock's chart on it.

`Cluster` has a stand-in for the node. `RealCluster` has a real one, and needs root.
"""

from .errors import ClusterError, CommandError
from .namespace import Namespace, Pod, condition
from .realnode.cluster import RealCluster
from .realnode.namespace import RealNamespace
from .standin import Cluster
from .waiting import wait_for

__all__ = [
    "Cluster",
    "ClusterError",
    "CommandError",
    "Namespace",
    "Pod",
    "RealCluster",
    "RealNamespace",
    "condition",
    "wait_for",
]
