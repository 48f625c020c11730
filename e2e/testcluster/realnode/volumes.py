"""A default StorageClass, with a stock of volumes for its claims to bind."""

from ..api import Object
from ..layout import Layout
from .addresses import NODE_NAME

STORAGE_CLASS = "local"
# A volume serves one claim and is not used again.
VOLUME_COUNT = 64


def create_storage(layout: Layout) -> list[Object]:
    """Makes the volumes' folders, and returns the objects to apply."""
    storage_class = {
        "apiVersion": "storage.k8s.io/v1",
        "kind": "StorageClass",
        "metadata": {"name": STORAGE_CLASS, "annotations": {"storageclass.kubernetes.io/is-default-class": "true"}},
        "provisioner": "kubernetes.io/no-provisioner",
    }
    return [storage_class, *(_create_volume(layout, f"volume-{number}") for number in range(VOLUME_COUNT))]


def _create_volume(layout: Layout, name: str) -> Object:
    folder = layout.state / "volumes" / name
    folder.mkdir(mode=0o755, parents=True, exist_ok=True)
    on_this_node = {"key": "kubernetes.io/hostname", "operator": "In", "values": [NODE_NAME]}
    return {
        "apiVersion": "v1",
        "kind": "PersistentVolume",
        "metadata": {"name": name},
        "spec": {
            "storageClassName": STORAGE_CLASS,
            "capacity": {"storage": "1Ti"},
            "accessModes": ["ReadWriteOnce"],
            # Like a cloud's disk, and unlike a hostPath, it belongs to root until a Pod's fsGroup is applied.
            "local": {"path": str(folder)},
            "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [on_this_node]}]}},
        },
    }
