"""Builds images with buildah, inside the node, and loads them into its containerd."""

import json
import re
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from ..errors import ClusterError
from ..layout import REPOSITORY, Layout
from . import rootfs
from .sandbox import Sandbox

DOCKERFILE = REPOSITORY / "Dockerfile"
PAUSE_IMAGE = "localhost/pause:test"
APP_IMAGE = "localhost/app:test"

PATH = "ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
# A container's first process ignores SIGTERM unless it asks for it.
WAIT_FOR_SIGTERM = "ENTRYPOINT " + json.dumps(["/bin/sh", "-c", "trap exit TERM; sleep 2147483647 & wait"])


@dataclass(frozen=True)
class Images:
    layout: Layout
    sandbox: Sandbox

    def prepare(self) -> None:
        """Loads the pause and app images, and makes a stand-in for each base that the Dockerfile names."""
        self._build_from_files(PAUSE_IMAGE, rootfs.busybox, "USER 65535", WAIT_FOR_SIGTERM)
        self._load(PAUSE_IMAGE)
        self._build_from_files(APP_IMAGE, rootfs.app, "USER 65534", WAIT_FOR_SIGTERM)
        self._load(APP_IMAGE)

        for base in re.findall(r"^FROM (\S+)", DOCKERFILE.read_text(), re.MULTILINE):
            if base.startswith("rust:"):
                self._build_from_files(base, rootfs.rust)
            elif base.startswith("gcr.io/distroless/cc-"):
                self._build_from_files(base, rootfs.distroless, f"ENV SSL_CERT_FILE={rootfs.CA_BUNDLE}", "USER 65532")
            else:
                raise ClusterError(f"the Dockerfile names {base}, which has no stand-in; add one in {rootfs.__file__}")

    def load_penstock(self, name: str, binary: Path) -> None:
        """Runs the repository's Dockerfile, whose build stage yields `binary`."""
        with TemporaryDirectory(dir=self.layout.state) as scratch:
            # The node does not see every folder of the machine.
            copy = shutil.copy(binary, scratch)
            self._build(name, DOCKERFILE, REPOSITORY, f"--volume={copy}:{rootfs.PREBUILT_BINARY}:ro")
        self._load(name)

    def _build_from_files(self, name: str, lay_out: Callable[[Path], None], *instructions: str) -> None:
        with TemporaryDirectory(dir=self.layout.state) as scratch:
            root = Path(scratch, "root")
            root.mkdir()
            lay_out(root)
            containerfile = Path(scratch, "Containerfile")
            containerfile.write_text("\n".join(["FROM scratch", "COPY . /", PATH, *instructions]))
            self._build(name, containerfile, root)

    def _build(self, name: str, file: Path, context: Path, *options: str) -> None:
        # chroot isolation needs no cgroup.
        usual = ["--isolation=chroot", "--pull-never", f"--tag={name}", f"--file={file}"]
        self.sandbox.run("buildah", "build", *usual, *options, str(context))

    def _load(self, name: str) -> None:
        with TemporaryDirectory(dir=self.layout.state) as scratch:
            archive = f"{scratch}/image.tar"
            self.sandbox.run("buildah", "push", name, f"docker-archive:{archive}:{name}")
            self.sandbox.run("ctr", "--namespace=k8s.io", "images", "import", archive)
