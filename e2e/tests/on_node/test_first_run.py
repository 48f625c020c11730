"""From the chart to an answer, as an application in a Pod gets it."""

import json

import openai

from in_cluster.manifests import gateway, key, route, secret, stand_in
from in_cluster.observing import serve
from testcluster import CommandError, Pod, RealNamespace, wait_for
from testcluster.layout import REPOSITORY

EXAMPLE = REPOSITORY / "examples" / "kubernetes"
QUESTION = {"model": "chat", "messages": [{"role": "user", "content": "Hello"}]}

# The Pod's own shell fills in the variables.
CURL = """
curl --silent --show-error --fail-with-body --max-time 10 "$OPENAI_BASE_URL/chat/completions" \
  --header "Authorization: Bearer $OPENAI_API_KEY" --json @-
"""


def call(namespace: RealNamespace, app: Pod, body: dict) -> str:
    return namespace.exec(app, "sh", "-c", CURL, stdin=json.dumps(body))


def wait_for_the_service(namespace: RealNamespace, app: Pod) -> None:
    """kube-proxy follows a Service's Pods by up to a second. Any HTTP status shows that it has caught up."""

    def answers() -> bool:
        try:
            namespace.exec(app, "curl", "--silent", "--max-time", "2", f"http://penstock.{namespace.name}.svc")
        except CommandError:
            return False
        return True

    wait_for(answers, "the Service to carry traffic")


def test_a_pod_with_only_env_from_calls_the_example_by_its_services_name(namespace):
    namespace.kubectl("apply", "--filename", str(EXAMPLE))
    namespace.kubectl("wait", "--for=condition=Ready", "--filename", str(EXAMPLE), "--timeout=90s")
    app = namespace.start_app(container={"envFrom": [{"secretRef": {"name": "shop-llm"}}]})
    assert namespace.exec(app, "sh", "-c", "echo $OPENAI_BASE_URL") == f"http://penstock.{namespace.name}.svc/v1\n"
    wait_for_the_service(namespace, app)

    whole = json.loads(call(namespace, app, QUESTION))
    text = whole["choices"][0]["message"]["content"]
    assert whole["model"] == "mock-large"
    assert text

    lines = call(namespace, app, QUESTION | {"stream": True}).splitlines()
    *events, last = [line.removeprefix("data: ") for line in lines if line.startswith("data: ")]
    pieces = [choice["delta"].get("content") or "" for event in events for choice in json.loads(event)["choices"]]
    assert last == "[DONE]"
    assert len(pieces) > 1
    assert "".join(pieces) == text


def test_an_sdk_reaches_a_provider_outside_the_cluster_through_the_service(cluster, namespace, provider):
    vendor = stand_in(provider)
    vendor["spec"]["baseUrl"] = cluster.for_pods(provider.url)
    credential = secret("vendor", VENDOR_API_KEY="the-vendors-key")
    serve(namespace, gateway(policy={}), credential, vendor, route(provider="vendor"), key())
    wait_for_the_service(namespace, namespace.start_app())

    issued = namespace.secret("app")
    with openai.OpenAI(base_url=issued["OPENAI_BASE_URL"], api_key=issued["OPENAI_API_KEY"], max_retries=0) as client:
        answer = client.chat.completions.create(**QUESTION)

    assert answer.choices[0].message.content == provider.text
    assert provider.last.headers["authorization"] == "Bearer the-vendors-key"
