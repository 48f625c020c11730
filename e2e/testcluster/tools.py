"""Finds, or builds, the programs that a cluster is made of."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from .errors import ClusterError
from .layout import E2E, REPOSITORY

MODULE = E2E / "controlplane"
PACKAGES = {
    "etcd": "go.etcd.io/etcd/server/v3",
    "kube-apiserver": "k8s.io/kubernetes/cmd/kube-apiserver",
    "kube-controller-manager": "k8s.io/kubernetes/cmd/kube-controller-manager",
    "kubectl": "k8s.io/kubernetes/cmd/kubectl",
    "helm": "helm.sh/helm/v4/cmd/helm",
}


def prepare() -> dict[str, Path]:
    """Returns each program by name. It reports all that is missing before it spends minutes on a build."""
    if sys.platform != "linux":
        raise ClusterError("this needs Linux (WSL 2 will do): each Pod takes a loopback address of its own")

    programs = {name: _prebuilt(name) or _cache("controlplane", MODULE / "go.sum") / name for name in PACKAGES}
    unbuilt = {name: path for name, path in programs.items() if not path.exists()}
    given = os.environ.get("PENSTOCK_BIN")
    penstock = shutil.which(given) if given else None

    missing = []
    if unbuilt and not shutil.which("go"):
        missing.append(f"Go, to build {', '.join(unbuilt)}: install it from https://go.dev/dl/")
    if given and not penstock:
        missing.append(f"PENSTOCK_BIN: {given} is not an executable file; unset it to build from this checkout")
    if not given and not shutil.which("cargo"):
        missing.append("cargo: install Rust from https://rustup.rs, or set PENSTOCK_BIN to a built penstock")
    if missing:
        raise ClusterError("\n  ".join(["missing:", *missing]))

    for name, path in unbuilt.items():
        _build_tool(name, path)
    return programs | {"penstock": Path(penstock).absolute() if penstock else _build_penstock()}


def health() -> Path:
    """The program in `e2e/health`, which judges resources as Argo CD and Flux do."""
    module = E2E / "health"
    path = _cache("health", *sorted(module.glob("*.go")), module / "go.sum") / "health"
    if not path.exists():
        _build_go(module, ".", path)
    return path


def _prebuilt(name: str) -> Path | None:
    """envtest's bundles lack the controller manager and helm, so each program is looked up on its own."""
    assets = os.environ.get("KUBEBUILDER_ASSETS")
    found = shutil.which(name, path=assets) if assets else None
    return Path(found).absolute() if found else None


def _cache(name: str, *sources: Path) -> Path:
    key = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:16]
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return home.absolute() / "penstock" / f"{name}-{key}"


def _build_tool(name: str, path: Path) -> None:
    print(f"Building {name} into {path.parent} (once; all five take about ten minutes)", file=sys.stderr)
    _build_go(MODULE, PACKAGES[name], path, _version_flags())


def _build_go(module: Path, package: str, path: Path, linker_flags: str = "") -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # An interrupted build must not leave half a program in the cache.
    with TemporaryDirectory(dir=path.parent) as scratch:
        built = Path(scratch) / path.name
        flags = ["-gcflags=all=-dwarf=false", "-ldflags", f"-s -w {linker_flags}"]
        _build(["go", "build", *flags, "-o", str(built), package], module, CGO_ENABLED="0")
        built.replace(path)


def _version_flags() -> str:
    """Without these the API server calls itself v0.0.0."""
    found = re.search(r"k8s\.io/kubernetes (v(\d+)\.(\d+)\S+)", (MODULE / "go.mod").read_text())
    if not found:
        raise ClusterError(f"{MODULE / 'go.mod'} does not require k8s.io/kubernetes")
    values = zip(("gitVersion", "gitMajor", "gitMinor"), found.groups(), strict=True)
    return " ".join(f"-X k8s.io/component-base/version.{name}={value}" for name, value in values)


def _build_penstock() -> Path:
    target = REPOSITORY / "target"
    _build(["cargo", "build", "--release", "--locked"], REPOSITORY, CARGO_TARGET_DIR=str(target))
    return target / "release" / "penstock"


def _build(command: list[str], directory: Path, **environment: str) -> None:
    # Other tests run meanwhile, and have deadlines.
    niced = ["nice", *command]
    build = subprocess.run(niced, cwd=directory, env=os.environ | environment, stdout=sys.stderr, check=False)
    if build.returncode != 0:
        raise ClusterError(f"`{command[0]} build` failed in {directory}")
