"""Other gateways, each from its makers' package, with one worker and nothing turned on that it can do without."""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from . import BenchmarkError
from .client import HOST
from .machine import TARGET, Machine
from .proxies import Proxy, new_token
from .server import free_ports, serve
from .upstream import Upstream
from .workloads import CHAT_PATH, MODEL

PACKAGES = {
    "litellm": "litellm[proxy]==1.108.22",
    "tensorzero": "tensorzero==2026.6.0",
    "sglang": "sglang-router==0.3.2",
}
# Its package has the gateway as a library, which picks its own port.
TENSORZERO = """
import signal, sys, tensorzero.tensorzero as it
stores = dict.fromkeys(["clickhouse_url", "postgres_url", "valkey_url"])
gateway = it._start_http_gateway(config_file=sys.argv[1], async_setup=False, **stores)
print("Serving at", gateway.base_url, flush=True)
signal.pause()
"""


def _installed(name: str) -> Path:
    venv = TARGET / "bench" / name
    if not (mark := venv / "made-from").exists() or mark.read_text() != PACKAGES[name]:
        install = [str(venv / "bin/pip"), "install", "--quiet", "--disable-pip-version-check", PACKAGES[name]]
        if subprocess.call([sys.executable, "-m", "venv", "--clear", venv]) or subprocess.call(install):
            raise BenchmarkError(f"cannot install {PACKAGES[name]}")
        mark.write_text(PACKAGES[name])
    return venv / "bin"


@contextmanager
def litellm(machine: Machine, upstream: Upstream, directory: Path) -> Iterator[Proxy]:
    (port,), token, config = free_ports(1), new_token(), directory / "litellm.yaml"
    target = {"model": f"openai/{MODEL}", "api_base": f"{upstream.url}/v1", "api_key": "any"}
    models = [{"model_name": MODEL, "litellm_params": target}]
    config.write_text(json.dumps({"model_list": models, "general_settings": {"master_key": token}}))
    # Or it would fetch these from the internet as it starts.
    local = [f"LITELLM_LOCAL_{it}=True" for it in ("MODEL_COST_MAP", "ANTHROPIC_BETA_HEADERS", "BLOG_POSTS")]
    command = ["env", *local, "LITELLM_LOG=ERROR", str(_installed("litellm") / "litellm"), "--config", str(config)]
    command += ["--host", HOST, "--port", str(port), "--telemetry", "False"]
    with serve("LiteLLM", command, machine.proxy_core, directory) as server:
        server.wait_until_ready(port, "/health/liveliness")
        yield Proxy(server, port, token, is_peer=True, is_slow=True)


@contextmanager
def tensorzero(machine: Machine, upstream: Upstream, directory: Path) -> Iterator[Proxy]:
    (config := directory / "tensorzero.toml").write_text(
        "gateway = {disable_pseudonymous_usage_analytics = true, observability.enabled = false}\n"
        f'[models.{MODEL}]\nrouting = ["up"]\n[models.{MODEL}.providers.up]\ntype = "openai"\n'
        f'model_name = "{MODEL}"\napi_base = "{upstream.url}/v1/"\napi_key_location = "none"\n'
    )
    command = [str(_installed("tensorzero") / "python"), "-c", TENSORZERO, str(config)]
    with serve("TensorZero", command, machine.proxy_core, directory) as server:
        port = server.wait_for("a port", lambda: re.search(r"Serving at \S+:(\d+)", server.log.read_text()))[1]
        model = f"tensorzero::model_name::{MODEL}"
        yield Proxy(server, int(port), new_token(), is_peer=True, model=model, path=f"/openai{CHAT_PATH}")


@contextmanager
def sglang_router(machine: Machine, upstream: Upstream, directory: Path) -> Iterator[Proxy]:
    port, metrics_port = free_ports(2)
    command = [str(_installed("sglang") / "python"), "-m", "sglang_router.launch_router", "--backend", "openai"]
    command += ["--worker-urls", upstream.url, "--host", HOST, "--port", str(port), "--log-level", "warn"]
    command += ["--prometheus-host", HOST, "--prometheus-port", str(metrics_port), "--history-backend", "none"]
    with serve("sglang-router", command, machine.proxy_core, directory) as server:
        server.wait_until_ready(port, "/liveness")
        yield Proxy(server, port, new_token(), is_peer=True)


PEERS = (sglang_router, tensorzero, litellm)
