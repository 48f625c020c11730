"""Lays out the files of the base images, from this machine's own, because no registry can be reached."""

import re
import shutil
import subprocess
from pathlib import Path

from ..errors import ClusterError

CA_BUNDLE = Path("/etc/ssl/certs/ca-certificates.crt")

# distroless's `cc` image is made of these Debian packages, among others. Nothing is chosen by what the binary under
# test links to, so a binary that needs another library fails here as it would there.
DISTROLESS_PACKAGES = ("libc6", "libgcc-s1", "libstdc++6")

DISTROLESS_FILES = {
    "etc/group": "root:x:0:\nnobody:x:65534:\nnonroot:x:65532:\n",
    "etc/nsswitch.conf": "hosts: files dns\n",
    "etc/passwd": (
        "root:x:0:0:root:/root:/sbin/nologin\n"
        "nobody:x:65534:65534:nobody:/nonexistent:/sbin/nologin\n"
        "nonroot:x:65532:65532:nonroot:/home/nonroot:/sbin/nologin\n"
    ),
}

# Where the build stage finds the binary that it is to yield.
PREBUILT_BINARY = "/prebuilt/penstock"

CARGO_STAND_IN = f"""#!/bin/sh
set -e
# The build context has to hold the sources, although nothing is compiled.
ls Cargo.toml Cargo.lock cli/src/main.rs
mkdir -p target/release
cp {PREBUILT_BINARY} target/release/penstock
"""


def distroless(root: Path) -> None:
    """glibc, libstdc++, CA certificates, three users and /tmp. There is no shell, and no other program."""
    for file in subprocess.check_output(["dpkg-query", "--listfiles", *DISTROLESS_PACKAGES], text=True).splitlines():
        if re.fullmatch(r"/\S+\.so\.\d+", file):
            _copy(Path(file), root)
    # The loader's path is fixed, although a machine may keep it under /usr and link to it.
    for loader in _libraries_of(Path("/bin/true")):
        if loader.name.startswith("ld-"):
            _copy(loader, root)
    _copy(CA_BUNDLE, root)
    for name, content in DISTROLESS_FILES.items():
        (root / name).write_text(content)
    _add_tmp(root)


def rust(root: Path) -> None:
    """A shell, and a `cargo` that yields a binary that is already built."""
    busybox(root)
    cargo = root / "bin/cargo"
    cargo.write_text(CARGO_STAND_IN)
    cargo.chmod(0o755)


def busybox(root: Path) -> None:
    _copy(Path("/bin/busybox"), root)
    for name in subprocess.check_output(["/bin/busybox", "--list"], text=True).split():
        if name != "busybox":
            (root / "bin" / name).symlink_to("busybox")


def app(root: Path) -> None:
    """A shell and curl. busybox's own wget crashes on a Service's name."""
    distroless(root)
    busybox(root)
    curl = Path("/usr/bin/curl")
    for file in (curl, *_libraries_of(curl)):
        _copy(file, root)


def _libraries_of(program: Path) -> list[Path]:
    listing = subprocess.check_output(["ldd", program], text=True)
    return [Path(path) for path in re.findall(r"(/\S+) \(0x", listing)]


def _add_tmp(root: Path) -> None:
    (root / "tmp").mkdir()
    (root / "tmp").chmod(0o1777)


def _copy(file: Path, root: Path) -> None:
    if not file.exists():
        raise ClusterError(f"the node's images need {file}, which this machine lacks; they are made on Debian")
    copy = root / file.relative_to("/")
    copy.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(file, copy)
