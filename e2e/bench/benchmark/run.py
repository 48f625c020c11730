"""The command line, and the order of a run."""

import argparse
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from . import BenchmarkError, positive
from .load import CONNECTIONS, STREAMS, Load
from .machine import cpu_model, prepare
from .peers import PEERS
from .proxies import Proxy, Starter, nginx, penstock
from .report import Figures, chart, markdown, table
from .upstream import upstream
from .workloads import SMALL, WORKLOADS, Answer, Workload

CROWD = 10_000


def main() -> None:
    options, machine = _parse_options(), prepare()
    own = partial(penstock, limited=not options.no_limit)
    # The first is the baseline of every ratio.
    starters: list[Starter] = [nginx, partial(own, logs=False), partial(own, logs=True)]
    starters += [partial(own, logs=False, count=CROWD)] * options.crowd
    if options.against:
        starters += [partial(own, logs=logs, other=options.against.resolve()) for logs in (False, True)]
    starters += PEERS * options.peers
    if options.only == "streams":
        # It takes the memory for all of them as it starts.
        starters[0] = partial(nginx, connections=2 * STREAMS + 100)
    with ExitStack() as stack:
        directory = Path(stack.enter_context(TemporaryDirectory(prefix="penstock-bench-")))
        provider = stack.enter_context(upstream(machine, directory, options.tls))
        proxies = [stack.enter_context(start(machine, provider, directory)) for start in starters]
        load = Load(machine, directory, options.seconds)
        if options.only == "latency":
            print(_latency(proxies, provider.port, load, options.rounds))
        elif options.only == "streams":
            print(_streams(proxies, load))
        else:
            workloads = [workload for workload in WORKLOADS if options.only in (None, workload.name)]
            figures = _cpu(proxies, provider.port, load, workloads, options.rounds)
            print(table(figures))
            if options.chart:
                options.chart.write_text(chart(figures, workloads[0]))
    print(f"\nMedian of {options.rounds} × {options.seconds} s with {CONNECTIONS} connections. CPU: {cpu_model()}.")


def _cpu(
    proxies: Sequence[Proxy], direct: int, load: Load, workloads: Sequence[Workload], rounds: int
) -> list[Figures]:
    figures = [Figures(proxy.name, proxy.server.heap_mib(), proxy.server.resident_mib()) for proxy in proxies]
    for workload in workloads:
        expected = workload.plain.ask(direct, {})
        # Taking turns spreads the machine's slow spells over all the proxies.
        for _ in range(rounds):
            for proxy, its in zip(proxies, figures, strict=True):
                if workload.translated and proxy.is_peer:
                    continue
                with _blaming(proxy, workload):
                    cost = _measure(proxy, proxy.form_of(workload), expected, load)
                its.microseconds.setdefault(workload, []).append(cost)
                its.after_mib = proxy.server.resident_mib()
    return figures


def _measure(proxy: Proxy, workload: Workload, expected: Answer, load: Load) -> float:
    if (answer := workload.ask(proxy.port, proxy.headers)) != expected:
        raise BenchmarkError(f"the answer is not the upstream's: {answer!r:.300}")

    before = proxy.server.cpu_seconds()
    requests = load.send(proxy, workload)
    spent = proxy.server.cpu_seconds() - before
    # The writing of the last records counts too. What a slow proxy does for requests that wrk gave up does not.
    if proxy.audit:
        proxy.audit()
        spent = proxy.server.cpu_seconds() - before
    proxy.server.wait_until_idle()

    if (microseconds := spent * 1e6 / requests) <= 0:
        raise BenchmarkError("its processes show no CPU time, so the work was done outside its process group")
    print(f"{workload.name:<11}{proxy.name:<26}{microseconds:>10,.1f} µs {requests:>9,} requests", file=sys.stderr)
    return microseconds


def _latency(proxies: Sequence[Proxy], direct: int, load: Load, rounds: int) -> str:
    """All at one rate: half of what the slowest can do."""
    rate = min(load.send(proxy, SMALL) for proxy in proxies) / load.seconds / 2
    ways = {"No proxy": (direct, proxies[0].headers)} | {it.name: (it.port, it.headers) for it in proxies}
    runs = [
        {name: load.pace(port, headers, SMALL, rate) for name, (port, headers) in ways.items()} for _ in range(rounds)
    ]
    times = {name: [median(run[name][share] for run in runs) for share in ("p50", "p99")] for name in ways}
    added = {name: p99 - times["No proxy"][1] for name, (_, p99) in times.items()}
    rows = [[name, *(f"{it:,.0f}" for it in (*times[name], added[name]))] for name in ways]
    return markdown([f"At {rate:,.0f} a second", "Median, µs", "p99, µs", "Added at p99, µs"], rows)


def _streams(proxies: Sequence[Proxy], load: Load) -> str:
    rows = []
    for proxy in proxies:
        with _blaming(proxy, SMALL), load.hold(proxy) as count:
            rows.append([proxy.name, f"{count:,}", f"{proxy.server.resident_mib():,.0f}"])
    return markdown(["Proxy", "Open streams", "MiB"], rows)


@contextmanager
def _blaming(proxy: Proxy, workload: Workload) -> Iterator[None]:
    try:
        yield
    except BenchmarkError as error:
        raise BenchmarkError(f"void run ({proxy.name}, {workload.name}): {error}{proxy.server.log_tail()}") from error


def _parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description="Measures Penstock's CPU time for each request, and its memory, beside nginx's.",
        epilog="Builds target/release/penstock, unless PENSTOCK_BIN names the binary to measure.",
    )
    parser.add_argument("--seconds", type=positive, default=5, help="length of each measurement (default: 5)")
    parser.add_argument("--rounds", type=positive, default=3, help="measurements for each median (default: 3)")
    names = [*(workload.name for workload in WORKLOADS), "latency", "streams"]
    parser.add_argument("--only", choices=names, help="run one workload, or measure latency or open streams instead")
    parser.add_argument("--no-limit", action="store_true", help="give Penstock's key no rate limit")
    parser.add_argument("--crowd", action="store_true", help=f"add a Penstock with {CROWD:,} Routes and keys")
    parser.add_argument("--against", type=Path, metavar="BINARY", help="add another build of Penstock, to compare")
    parser.add_argument("--peers", action="store_true", help="add other gateways, installed under target/bench")
    parser.add_argument("--tls", action="store_true", help="speak TLS to the upstream")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the first workload as SVG")
    options = parser.parse_args()
    if options.peers and (options.tls or options.only in ("latency", "streams")):
        parser.error("--peers goes only with the workloads, and without --tls")
    return options
