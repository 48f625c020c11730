"""Finds the functions that a proxy runs as it starts, and for its first requests, and lists them for the linker."""

import argparse
import re
import shlex
import shutil
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from . import BenchmarkError
from .machine import REPOSITORY, Machine, prepare
from .proxies import penstock
from .server import serve
from .upstream import upstream
from .workloads import WORKLOADS, Workload

SCRIPT = REPOSITORY / "cli" / "startup.ld"
# Only a name's start is kept, which outlasts most changes to the code and its dependencies.
KEPT = 50
# Parts that a compiler splits off a function, code for instructions that valgrind hides, and the allocator.
UNSEEN = {"startup", "unlikely", "_ZN4sha2", "mi_", "_mi_"}
# For what it does in the background after it is ready.
SETTLE_SECONDS = 10


def main() -> None:
    argparse.ArgumentParser(
        description="Writes cli/startup.ld, which keeps the code that every proxy runs together. It needs valgrind.",
        epilog="Builds target/release/penstock with its symbols, unless PENSTOCK_BIN names such a binary.",
    ).parse_args()
    if not shutil.which("valgrind"):
        raise BenchmarkError("valgrind is missing: sudo apt-get install valgrind")
    machine = prepare("--config", "profile.release.package.penstock.strip=false")
    starting, serving = _functions(machine, []), _functions(machine, WORKLOADS)

    def sections(names: set[str]) -> str:
        return "*(\n" + "".join(f".text.{name}*\n" for name in sorted(names)) + ")\n"

    SCRIPT.write_text(
        "/* Written by `e2e/bench/run startup`. A function that is missing here costs memory, and nothing else. */\n"
        f"SECTIONS {{ .text.first : {{\n*(.text)\n{sections(starting | UNSEEN)}{sections(serving - starting)}"
        "} } INSERT BEFORE .text;\n"
    )
    print(f"{SCRIPT} lists {len(starting | serving):,} names")


def _functions(machine: Machine, workloads: Sequence[Workload]) -> set[str]:
    with TemporaryDirectory(prefix="penstock-bench-") as folder:
        directory = Path(folder)
        calls, traced = directory / "calls.%p", directory / "traced"
        options = ["--tool=callgrind", "--demangle=no", "--compress-strings=no", f"--callgrind-out-file={calls}"]
        traced.write_text(f'#!/bin/sh\nexec {shlex.join(["valgrind", *options, str(machine.penstock)])} "$@"\n')
        traced.chmod(0o700)
        with (
            upstream(machine, directory) as provider,
            penstock(replace(machine, penstock=traced), provider, directory, logs=True) as proxy,
        ):
            for workload in workloads:
                workload.ask(proxy.port, proxy.headers)
            time.sleep(SETTLE_SECONDS)
        quickstart = [traced, "run", "-f", REPOSITORY / "examples/quickstart", f"--data-dir={directory / 'data'}"]
        quickstart += [f"--{name}listen=127.0.0.1:0" for name in ("", "console-", "metrics-")]
        with serve("quickstart", list(map(str, quickstart)), machine.proxy_core, directory) as server:
            server.wait_for("a start", lambda: "Metrics at" in server.log.read_text())
            time.sleep(SETTLE_SECONDS)
        text = "".join(file.read_text() for file in directory.glob("calls.*"))
    found = re.findall(r"^c?fn=([A-Za-z_][\w$.]*)", text, re.MULTILINE)
    if not any("penstock" in name for name in found):
        raise BenchmarkError(f"{machine.penstock} has no symbols")
    return {re.sub(r"(?<=17h)[0-9a-f]{16}E.*|\.(llvm|part|isra|constprop)\..*", "", name)[:KEPT] for name in found}
