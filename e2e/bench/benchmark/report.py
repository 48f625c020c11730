"""Lays the figures out as a Markdown table, or as a chart."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from math import log10
from statistics import median

from .workloads import Workload


@dataclass
class Figures:
    proxy: str
    idle_heap_mib: float
    idle_mib: float
    after_mib: float = 0
    # CPU time for each request, one entry a round.
    microseconds: dict[Workload, list[float]] = field(default_factory=dict)


def markdown(header: list[str], rows: Sequence[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] + ["---:"] * (len(header) - 1), *rows])


def table(figures: Sequence[Figures]) -> str:
    """The first proxy is the baseline."""
    baseline = figures[0]
    titles = [title for workload in baseline.microseconds for title in (f"{workload.title}, µs", "×")]
    header = ["Proxy", *titles, "Idle heap, MiB", "Resident idle / after"]
    return markdown(header, [_row(each, baseline) for each in figures])


def _row(figures: Figures, baseline: Figures) -> list[str]:
    cells = [figures.proxy]
    for workload, floor in baseline.microseconds.items():
        cost = median(figures.microseconds.get(workload, [0]))
        cells += [f"{cost:,.0f}", f"{cost / median(floor):.2f}"] if cost else ["", ""]
    return [*cells, f"{figures.idle_heap_mib:.1f}", f"{figures.idle_mib:.1f} / {figures.after_mib:.1f}"]


def chart(figures: Sequence[Figures], workload: Workload) -> str:
    """Dots on a logarithmic scale, since the costs are orders of magnitude apart."""
    costs = sorted((median(each.microseconds[workload]), each.proxy) for each in figures)
    powers, bottom = range(int(log10(costs[0][0])), int(log10(costs[-1][0])) + 2), 44 + 26 * len(costs)

    def x(power: float) -> int:
        return round(200 + 480 * (power - powers[0]) / (len(powers) - 1))

    parts = [
        f'<text x="16" y="26" font-weight="bold">CPU time for a request of {workload.title}; less is better</text>'
    ]
    for power in powers:
        parts.append(f'<path d="M{x(power)} 40V{bottom}" stroke="#d8dde3"/>')
        parts.append(
            f'<text x="{x(power)}" y="{bottom + 18}" text-anchor="middle" fill="#59636e">{10**power:,} µs</text>'
        )
    for at, (cost, name) in enumerate(costs):
        y, colour = 58 + 26 * at, "#0b5cd5" if name.startswith("Penstock") else "#7d8794"
        parts.append(f'<text x="16" y="{y + 4}">{escape(name)}</text>')
        parts.append(f'<circle cx="{x(log10(cost))}" cy="{y}" r="6" fill="{colour}"/>')
        parts.append(f'<text x="{x(log10(cost)) + 11}" y="{y + 4}">{cost:,.0f} µs</text>')
    size = f'width="740" height="{bottom + 32}"'
    start = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    return "\n".join([start, '<rect width="100%" height="100%" rx="6" fill="#fff"/>', *parts, "</svg>\n"])
