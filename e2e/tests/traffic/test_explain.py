"""`penstock explain`, and the examples that it vouches for. Neither command sends anything."""

import re

import pytest
import yaml

from standalone import as_yaml, penstock
from testcluster.layout import REPOSITORY

from .resources import MESSAGES, gateway_with, key, mock, route, upstream

EXAMPLES = REPOSITORY / "examples"
VENDORS = ["openai", "anthropic", "azure", "ollama", "vllm", "groq", "together", "mistral", "deepseek", "openrouter"]
URL = "http://127.0.0.1:1"
MANIFESTS = [
    gateway_with(timeout="45s"),
    upstream("a", f"{URL}/api/paas/v4", lists="listed", timeout="20s", queryParams={"v": "1"}, routePrefix="/a"),
    upstream("b", URL, lists="other", modelMapping={"chat": "mapped"}),
    route("chat", {"provider": "a", "model": "first", "timeout": "1500ms"}, "a", "b"),
    key("only-b", scopes=["provider:b"]),
    key("routed", route="chat"),
]


def explain(*arguments, manifests=MANIFESTS):
    return penstock("explain", "-f", "-", *arguments, stdin=as_yaml(manifests))


def test_the_rule_and_the_targets_are_shown_with_final_urls_and_timeouts():
    ran = explain("chat")
    assert ran.returncode == 0
    assert "Route chat claims the model" in ran.stdout
    assert re.findall(r"\d\. Provider (\S+), model (\S+)\n +(\S+)\n +timeout (\S+),", ran.stdout) == [
        ("a", "first", f"{URL}/api/paas/v4/chat/completions?v=1", "1500ms"),
        ("a", "chat", f"{URL}/api/paas/v4/chat/completions?v=1", "20s"),
        ("b", "mapped", f"{URL}/v1/chat/completions", "45s"),
    ]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("listed", "Provider a lists the model"),
        ("b::any", "the model names Provider b"),
        ("chat --provider b", "x-penstock-provider names Provider b"),
        ("chat --path /a/v1/chat/completions", "routePrefix of Provider a"),
        ("listed --key routed", "the key names Route chat"),
        ("listed --path /v1/embeddings", f"{URL}/api/paas/v4/embeddings?v=1"),
        ("chat --key only-b", "skipped"),
    ],
)
def test_the_rest_of_the_request_is_taken_into_account(arguments, said):
    assert said in explain(*arguments.split()).stdout


def test_weights_are_shown_as_shares():
    weighted = route("m", {"provider": "a", "weight": 3}, "b", strategy="Weighted")
    assert re.findall(r"[\d.]+%", explain("m", manifests=[mock("a"), mock("b"), weighted]).stdout) == ["75.0%", "25.0%"]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [("absent", "404 unknown_model"), ("chat --key absent", "GatewayKey absent"), ("chat --path /absent", "--path")],
)
def test_a_request_that_goes_nowhere_exits_with_1(arguments, said):
    ran = explain(*arguments.split())
    assert ran.returncode == 1
    assert said in ran.stderr


@pytest.mark.parametrize(
    "example", ["quickstart", "kubernetes", "providers", *(f"providers/{it}.yaml" for it in VENDORS)]
)
def test_an_example_is_valid(example):
    ran = penstock("validate", "-f", EXAMPLES / example)
    assert re.fullmatch(r"\d+ resources?, all valid\n", ran.stdout), ran.stdout + ran.stderr


@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("providers/*.yaml")), ids=lambda file: file.stem)
def test_an_example_sends_its_models_where_it_says(file):
    promises = re.findall(r"^# (\S+) is sent to (\S+)$", file.read_text(), re.MULTILINE)
    assert promises
    type = next(yaml.safe_load_all(file.read_text()))["spec"]["type"]
    path = {"Ollama": ["--path", "/api/chat"], "Anthropic": ["--path", MESSAGES]}.get(type, [])
    for model, url in promises:
        assert re.findall(r"https?://\S+", penstock("explain", "-f", file, model, *path).stdout) == [url]
