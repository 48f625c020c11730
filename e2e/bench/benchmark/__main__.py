"""Runs the benchmark that is named first, or else the proxy's."""

import signal
import sys
from importlib import import_module

from . import BenchmarkError

name = sys.argv.pop(1) if sys.argv[1:2] in (["log"], ["control"], ["soak"]) else "run"
sys.argv[0] = f"e2e/bench/run {name}".removesuffix(" run")
# The servers have sessions of their own, so they end only if this process lives to unwind.
for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
    signal.signal(ending, lambda number, _frame: sys.exit(128 + number))
try:
    import_module(f".{name}", __package__).main()
except BenchmarkError as error:
    sys.exit(f"error: {error}")
