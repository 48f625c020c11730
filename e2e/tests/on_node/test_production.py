"""`examples/production`, applied as its guide says."""

import json
import os
import re
import subprocess

import pytest
import trustme
import yaml

from certificates import tls_secret
from in_cluster.observing import proxies, reaches, send
from testcluster import wait_for
from testcluster.layout import REPOSITORY

from .callers import request_count, wait_until_served

EXAMPLE = REPOSITORY / "examples" / "production"
GUIDE = REPOSITORY / "docs" / "production.md"
QUESTION = {"model": "chat", "messages": [{"role": "user", "content": "Hello"}]}
# The Pod's own shell fills in the key. The arguments are the base URL and the request, and the CA comes on stdin.
CURL = """
curl --silent --show-error --fail-with-body --max-time 10 --cacert /dev/stdin --write-out '\\n%{http_version}' \
  "${1:-$OPENAI_BASE_URL}/chat/completions" --header "Authorization: Bearer $OPENAI_API_KEY" --json "$2"
"""


def documents(name: str) -> list[dict]:
    return list(yaml.safe_load_all((EXAMPLE / name).read_text()))


@pytest.fixture
def namespaces(cluster):
    """The guide makes them."""
    yield cluster.namespace("llm"), cluster.namespace("shop")
    cluster.kubectl("delete", "namespace", "llm", "shop", "--wait=false", "--ignore-not-found")


def follow_the_guide(cluster, folder, **variables: str) -> None:
    (folder / "examples").symlink_to(REPOSITORY / "examples")
    script = "".join(re.findall(r"^```sh\n(.*?)^```", GUIDE.read_text(), re.MULTILINE | re.DOTALL))
    tools = {"PATH": f"{cluster.layout.bin}:{os.defpath}", "KUBECONFIG": str(cluster.layout.kubeconfig)}
    environment = tools | {"HOME": str(folder)} | variables
    done = subprocess.run(["sh", "-exc", script], cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_teams_pod_calls_the_example_in_the_clear_and_over_tls(
    cluster, namespaces, provider, postgres, redis, tmp_path
):
    llm, shop = namespaces
    authority = trustme.CA()
    for name, pem in tls_secret(authority.issue_cert("llm.example.com", "penstock.llm.svc"))["stringData"].items():
        (tmp_path / name).write_text(pem)
    urls = {"REDIS_URL": cluster.for_pods(redis.url), "DSN": cluster.for_pods(postgres.create().url)}
    follow_the_guide(cluster, tmp_path, OPENAI_API_KEY="the-vendors-key", **urls)
    # This is the one change to the example.
    vendor = json.dumps({"spec": {"baseUrl": cluster.for_pods(provider.url)}})
    llm.kubectl("patch", "provider/openai", "--type=merge", f"--patch={vendor}")

    wait_for(lambda: len(llm.pods()) == 2, "the autoscaler to ask for two proxies", timeout=60, interval=0.5)
    pod, _ = proxies(llm, 2)
    gateway = reaches(llm, "Serving", "gateway/penstock", "provider/openai", "route/chat", "project/shop", "release/r1")
    assert gateway["status"]["address"] == "https://llm.example.com"
    reaches(shop, "Serving", "gatewaykey/checkout")
    app = shop.start_app(container={"envFrom": [{"secretRef": {"name": "shop-llm"}}]})
    wait_until_served(llm)

    def call(base_url: str, **fields) -> tuple[str, str]:
        arguments = ("sh", "-c", CURL, "sh", base_url, json.dumps(QUESTION | fields))
        body, _, version = shop.exec(app, *arguments, stdin=authority.cert_pem.bytes().decode()).rpartition("\n")
        return body, version

    for base_url, version in [("", "1.1"), ("https://penstock.llm.svc/v1", "2")]:
        whole, streamed = call(base_url), call(base_url, stream=True)
        assert (whole[1], streamed[1]) == (version, version)
        assert json.loads(whole[0])["choices"][0]["message"]["content"] == provider.text
        assert streamed[0].count("data: ") > 2
        assert streamed[0].rstrip().endswith("data: [DONE]")
    assert provider.last.headers["authorization"] == "Bearer the-vendors-key"
    token = shop.secret("shop-llm")["token"]
    wait_for(lambda: request_count(llm, token, "penstock-console") == 4, "the records", interval=0.5)

    # Nothing here enforces or serves these objects, so what they refer to is checked.
    service_ports = llm.get("service", "penstock")["spec"]["ports"]
    (path,) = llm.get("ingress", "penstock")["spec"]["rules"][0]["http"]["paths"]
    assert path["backend"]["service"]["port"]["name"] in [port["name"] for port in service_ports]
    (backend,) = documents("edge/httproute.yaml")[0]["spec"]["rules"][0]["backendRefs"]
    assert backend["port"] in [port["port"] for port in service_ports]

    policy = llm.get("networkpolicy", "penstock")["spec"]
    assert policy["podSelector"]["matchLabels"].items() <= pod.manifest["metadata"]["labels"].items()
    allowed = {port["port"] for rule in policy["ingress"] for port in rule["ports"]}
    assert {port["name"] for port in pod.manifest["spec"]["containers"][0]["ports"]} - allowed == {"console"}

    metric = llm.get("hpa", "penstock")["spec"]["metrics"][1]["pods"]["metric"]["name"]
    assert f"\n{metric} 0\n" in send(pod, 4002, "/metrics").text
