"""Times the console's pages over the records of `records.py`, each for the longest period that it offers."""

import json
import sys
import time
from collections.abc import Callable
from statistics import median
from typing import Any

from . import BenchmarkError
from .client import fetch

POLICY = {"limits": {"perKey": {"costPerMonth": "1000"}, "environments": {"production": {"costPerMonth": "9000"}}}}
RESOURCES: list[tuple[str, str, dict[str, Any]]] = [
    *(("Provider", name, {"type": "Mock"}) for name in ("openai", "anthropic", "gemini")),
    ("Route", "chat", {"models": ["chat"], "targets": [{"provider": it} for it in ("openai", "anthropic", "gemini")]}),
    (
        "Function",
        "summarize",
        {
            "strategy": "Experiment",
            "variants": [
                {"name": "control", "provider": "openai", "model": "gpt-4o", "weight": 40},
                {"name": "smaller", "provider": "openai", "model": "gpt-4o-mini", "weight": 60},
            ],
        },
    ),
]
# The key that asks, the path, and something that the page has only if it found its records.
PAGES = {
    "Overview, 7 days": ("wide", "/ui", "gpt-4o-mini"),
    "Overview, 30 days": ("wide", "/ui?range=30d", "gpt-4o-mini"),
    "Overview, 1 hour": ("wide", "/ui?range=1h", "gpt-4o-mini"),
    "Overview of one project": ("busy", "/ui?range=30d", "gpt-4o-mini"),
    "Overview of one user": ("wide", "/ui?range=30d&user_id=user-1234", "gpt-4o-mini"),
    "Overview of one property": ("wide", "/ui?range=30d&property=plan:pro", "gpt-4o-mini"),
    "Requests": ("wide", "/ui/requests?range=30d", "/ui/requests/req_"),
    "Requests that failed": ("wide", "/ui/requests?range=30d&failed=true", "/ui/requests/req_"),
    "Requests, when none matches": ("wide", "/ui/requests?range=30d&property=plan:none", "Search further"),
    "One request": ("wide", "/ui/requests/{id}", "dispatch"),
    "Sessions": ("wide", "/ui/sessions?range=30d", "/ui/sessions/session-"),
    "One session": ("wide", "/ui/sessions/{session_id}", "/ui/requests/req_"),
    "Users": ("wide", "/ui/users?range=30d", "user_id=user-"),
    "Properties": ("wide", "/ui/properties?range=30d", "plan%3Apro"),
    "Routes": ("wide", "/ui/routes?range=30d", "% failed"),
    "Experiments": ("wide", "/ui/experiments?range=30d", "variant=smaller"),
    "Guardrails": ("wide", "/ui/guardrails?range=30d", "1 EMAIL"),
    "Limits": ("wide", "/ui/limits", "Cost a month"),
    "Projects": ("wide", "/ui/projects?range=30d", "project-19"),
    "One project against the rest": ("wide", "/ui/projects?range=30d&project=project-7", "Rank by spend"),
}


def measure(port: int, token: Callable[[str], str], rounds: int) -> dict[str, float]:
    def get(key: str, path: str) -> str:
        return fetch(port, path, headers={"Authorization": f"Bearer {token(key)}"})

    sample = next(it for it in json.loads(get("wide", "/api/traces?limit=200"))["items"] if it["session_id"])
    figures = {}
    for name, (key, path, sign) in PAGES.items():
        times = []
        for _ in range(rounds):
            began = time.perf_counter()
            page = get(key, path.format(**sample))
            times.append((time.perf_counter() - began) * 1000)
            if sign not in page:
                raise BenchmarkError(f"{path} does not show {sign}")
        figures[name] = median(times)
        print(f"{figures[name]:>9,.1f} ms, the first {times[0]:>7,.1f}  {name}", file=sys.stderr)
    return figures
