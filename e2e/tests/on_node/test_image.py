"""What the Dockerfile makes, when it is run on stand-ins for its base images."""

import filecmp
import json

import pytest

from testcluster import CommandError
from testcluster.realnode import rootfs
from testcluster.realnode.cluster import default_image

# These are the layers that containerd holds, without the files that a running container is given.
LIST_FILES = """
set -e
folder=$(mktemp --directory --tmpdir=/run)
ctr --namespace=k8s.io images mount "$1" "$folder" >/dev/null
find "$folder" ! -type d -printf '%P\\n'
cp "$folder/usr/local/bin/penstock" "$2"
ctr --namespace=k8s.io images unmount --rm "$folder" >/dev/null
"""


def test_the_image_adds_only_the_binary_and_its_licence_to_the_base(cluster, tmp_path):
    base = tmp_path / "base"
    rootfs.distroless(base)
    in_base = {str(path.relative_to(base)) for path in base.rglob("*") if not path.is_dir()}

    binary = tmp_path / "penstock"
    listing = cluster.sandbox.run("sh", "-c", LIST_FILES, "sh", f"docker.io/library/{default_image()}", str(binary))

    assert set(listing.splitlines()) == in_base | {"usr/local/bin/penstock", "usr/share/doc/penstock/LICENSE"}
    assert filecmp.cmp(binary, cluster.layout.bin / "penstock", shallow=False)


def test_the_image_runs_penstock_as_a_numbered_user_who_is_not_root(cluster):
    inspected = json.loads(cluster.sandbox.run("buildah", "inspect", "--type=image", default_image()))
    config = inspected["OCIv1"]["config"]
    assert config["User"] == "65532:65532"
    assert config["Entrypoint"] == ["penstock"]


def test_the_operators_container_has_no_shell(cluster):
    operator = cluster.operator()
    assert cluster.system.exec(operator, "penstock", "--version").startswith("penstock ")
    with pytest.raises(CommandError, match="not found"):
        cluster.system.exec(operator, "sh", "-c", "true")
