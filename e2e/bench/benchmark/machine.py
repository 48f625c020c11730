"""Finds, or builds, what the benchmark needs on this machine."""

import os
import platform
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from . import BenchmarkError

BENCH = Path(__file__).resolve().parents[1]
REPOSITORY = BENCH.parents[1]
TARGET = REPOSITORY / "target"

HOW_TO_GET = {
    "nginx": "sudo apt-get install nginx-light (its service need not run)",
    "wrk": "sudo apt-get install wrk",
    "taskset": "sudo apt-get install util-linux",
    "go": "install Go from https://go.dev/dl/",
    "cargo": "install Rust from https://rustup.rs, or set PENSTOCK_BIN to a release build",
}


@dataclass(frozen=True)
class Machine:
    load_core: int
    proxy_core: int
    nginx: Path
    wrk: Path
    upstream: Path
    penstock: Path


def prepare(*cargo_options: str) -> Machine:
    """Names everything that is missing at once, before it spends minutes on a build."""
    if platform.system() != "Linux":
        raise BenchmarkError("this needs Linux: it pins with taskset and reads CPU time from /proc")

    prebuilt = os.environ.get("PENSTOCK_BIN")
    needed = [name for name in HOW_TO_GET if not (name == "cargo" and prebuilt)]
    tools = {name: path for name in needed if (path := _find(name))}
    cores = sorted(os.sched_getaffinity(0))

    missing = [f"{name}: {HOW_TO_GET[name]}" for name in needed if name not in tools]
    if len(cores) < 2:
        missing.append("a second core: the proxy needs one to itself, so widen this shell's or container's CPU set")
    penstock = _find(prebuilt) if prebuilt else None
    if prebuilt and not penstock:
        missing.append(f"PENSTOCK_BIN: {prebuilt} is not an executable file; unset it to build from this checkout")
    if missing:
        raise BenchmarkError("\n  ".join(["missing:", *missing]))

    return Machine(
        load_core=cores[0],
        proxy_core=cores[1],
        nginx=tools["nginx"],
        wrk=tools["wrk"],
        upstream=_build_upstream(tools["go"]),
        penstock=penstock or _build_penstock(tools["cargo"], *cargo_options),
    )


def penstock_binary() -> Path:
    """For a benchmark that needs nothing else."""
    prebuilt = os.environ.get("PENSTOCK_BIN")
    if not (found := _find(prebuilt or "cargo")):
        raise BenchmarkError(f"{prebuilt} is not an executable file" if prebuilt else HOW_TO_GET["cargo"])
    return found if prebuilt else _build_penstock(found)


def cpu_model() -> str:
    # ARM kernels give no model name.
    found = re.search(r"^model name\s*:\s*(.+)$", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return found[1] if found else platform.machine()


def _find(name: str) -> Path | None:
    # Debian puts nginx in /usr/sbin, which is on root's PATH only.
    found = shutil.which(name) or shutil.which(name, path="/usr/local/sbin:/usr/sbin")
    return Path(found).absolute() if found else None


def _build_upstream(go: Path) -> Path:
    binary = TARGET / "bench" / "upstream"
    _build([str(go), "build", "-buildvcs=false", "-o", f"{binary.parent}/", "./..."], BENCH / "upstream")
    return binary


def _build_penstock(cargo: Path, *options: str) -> Path:
    # With a target directory configured elsewhere, a stale binary would be measured here.
    _build([str(cargo), "build", "--release", "--locked", "--target-dir", str(TARGET), *options], REPOSITORY)
    return TARGET / "release" / "penstock"


def _build(command: list[str], directory: Path) -> None:
    if subprocess.run(command, cwd=directory, stdout=sys.stderr, check=False).returncode != 0:
        raise BenchmarkError(f"`{' '.join(command)}` failed in {directory}")
