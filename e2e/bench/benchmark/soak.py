"""Keeps a proxy under load while its configuration changes, and shows its memory and descriptors over time."""

import argparse
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from . import positive
from .load import Load
from .machine import prepare
from .proxies import penstock
from .report import markdown
from .upstream import upstream
from .workloads import LARGE, SMALL, STREAM, TRANSLATED

RATES = {SMALL: 200, LARGE: 5, STREAM: 5, TRANSLATED: 5}
CHANGE_SECONDS, PARTS = 2, 6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=positive, default=30)
    seconds, machine, samples = parser.parse_args().minutes * 60, prepare(), []
    with TemporaryDirectory(prefix="penstock-bench-") as folder, ThreadPoolExecutor(len(RATES)) as pool:
        directory, load = Path(folder), Load(machine, Path(folder), seconds)
        with upstream(machine, directory) as provider, penstock(machine, provider, directory, logs=True) as proxy:
            assert proxy.change
            calls = [pool.submit(load.pace, proxy.port, proxy.headers, *each) for each in RATES.items()]
            while not any(call.done() for call in calls):
                time.sleep(CHANGE_SECONDS)
                samples.append((proxy.server.resident_mib(), proxy.server.descriptors()))
                proxy.change(len(samples))
            for call in calls:
                call.result()
            assert proxy.audit
            proxy.audit()
            reloads = proxy.server.log.read_text().lower().count("reloaded:")
    parts = [samples[len(samples) * at // PARTS : len(samples) * (at + 1) // PARTS] for at in range(PARTS)]
    rows = [
        [name, *(f"{median(it[at] for it in part):.0f}" for part in parts)]
        for at, name in enumerate(["MiB", "Descriptors"])
    ]
    print(markdown(["Until minute", *(f"{seconds * (at + 1) / PARTS / 60:.3g}" for at in range(PARTS))], rows))
    print(f"\n{sum(RATES.values()) * seconds:,} requests, none failed; {reloads} changes.", file=sys.stderr)
