"""Finds, installs or builds the programs that a cluster is made of."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from .errors import ClusterError
from .layout import E2E, REPOSITORY

# The server package brings the kubelet and kube-proxy with it.
CONDA_PACKAGES = (
    "coredns=1.8.4",
    "etcd=3.4.16",
    "kubernetes-client=1.34.3",
    "kubernetes-helm=4.2.0",
    "kubernetes-server=1.34.3",
)
PROGRAMS = (
    "coredns",
    "etcd",
    "helm",
    "kube-apiserver",
    "kube-controller-manager",
    "kube-proxy",
    "kube-scheduler",
    "kubectl",
    "kubelet",
)


def prepare() -> dict[str, Path]:
    """Returns each program by name. It reports all that is missing before it spends minutes on a build."""
    if sys.platform != "linux":
        raise ClusterError("this needs Linux (WSL 2 will do): each Pod takes a loopback address of its own")

    given = os.environ.get("PENSTOCK_BIN")
    penstock = shutil.which(given) if given else None

    missing = []
    if not shutil.which("micromamba"):
        missing.append("micromamba, to fetch Kubernetes from conda-forge: see https://mamba.readthedocs.io")
    if given and not penstock:
        missing.append(f"PENSTOCK_BIN: {given} is not an executable file; unset it to build from this checkout")
    if not given and not shutil.which("cargo"):
        missing.append("cargo: install Rust from https://rustup.rs, or set PENSTOCK_BIN to a built penstock")
    if missing:
        raise ClusterError("\n  ".join(["missing:", *missing]))

    programs = {name: program(name) for name in PROGRAMS}
    programs["penstock"] = Path(penstock).absolute() if penstock else _build_penstock()
    return programs


def program(name: str) -> Path:
    """One of `PROGRAMS`, from the folder that KUBEBUILDER_ASSETS names or else from conda-forge.

    envtest's bundles lack the controller manager and helm, so each program is looked up on its own.
    """
    assets = os.environ.get("KUBEBUILDER_ASSETS")
    found = shutil.which(name, path=assets) if assets else None
    return Path(found).absolute() if found else _conda_environment() / "bin" / name


def health() -> Path:
    """The program in `e2e/health`, which judges resources as Argo CD and Flux do."""
    module = E2E / "health"
    sources = [*sorted(module.glob("*.go")), module / "go.sum"]
    path = _cache("health", b"".join(source.read_bytes() for source in sources)) / "health"
    if not path.exists():
        _build_go(module, path)
    return path


def _conda_environment() -> Path:
    """Installs `CONDA_PACKAGES` the first time that it is called on a machine."""
    prefix = _cache("kubernetes", " ".join(CONDA_PACKAGES).encode())
    complete = prefix / "complete"
    prefix.parent.mkdir(parents=True, exist_ok=True)
    # Two pytest workers may get here at once.
    with prefix.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not complete.exists():
            print(f"Installing Kubernetes from conda-forge into {prefix}", file=sys.stderr)
            shutil.rmtree(prefix, ignore_errors=True)
            options = ["--yes", "--quiet", f"--prefix={prefix}", "--override-channels", "--channel=conda-forge"]
            _run(["micromamba", "create", *options, *CONDA_PACKAGES], REPOSITORY)
            complete.touch()
    return prefix


def _cache(name: str, made_from: bytes) -> Path:
    key = hashlib.sha256(made_from).hexdigest()[:16]
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return home.absolute() / "penstock" / f"{name}-{key}"


def _build_go(module: Path, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    # An interrupted build must not leave half a program in the cache.
    with TemporaryDirectory(dir=path.parent) as scratch:
        built = Path(scratch) / path.name
        flags = ["-gcflags=all=-dwarf=false", "-ldflags=-s -w"]
        _run(["go", "build", *flags, "-o", str(built), "."], module, CGO_ENABLED="0")
        built.replace(path)


def _build_penstock() -> Path:
    target = REPOSITORY / "target"
    _run(["cargo", "build", "--release", "--locked"], REPOSITORY, CARGO_TARGET_DIR=str(target))
    return target / "release" / "penstock"


def _run(command: list[str], directory: Path, **environment: str) -> None:
    # Other tests run meanwhile, and have deadlines.
    niced = ["nice", *command]
    done = subprocess.run(niced, cwd=directory, env=os.environ | environment, stdout=sys.stderr, check=False)
    if done.returncode != 0:
        raise ClusterError(f"`{command[0]} {command[1]}` failed in {directory}")
