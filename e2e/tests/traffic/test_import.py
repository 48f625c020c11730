"""`penstock import`. Only manifests that name nothing but a scripted provider are run; the rest are explained."""

import json
import re
import subprocess
from pathlib import Path

import pytest
import yaml

from providers import whole
from standalone import binary, penstock
from testcluster import wait_for
from testcluster.layout import REPOSITORY

FIXTURES = REPOSITORY / "cli/import/tests/import/fixtures"
REAL = Path(__file__).parent / "litellm"
REFERENCE = REPOSITORY.parent / "shared" / "reference"
needs_reference = pytest.mark.skipif(
    not REFERENCE.is_dir(), reason="there is no ../shared/reference beside this checkout"
)
OPENAI = "https://api.openai.com/v1/chat/completions"
ANTHROPIC = "https://api.anthropic.com/v1/messages"
TOKEN = "a-token-that-callers-keep"


def attempt(source, **env):
    text = source.read_text() if isinstance(source, Path) else source
    return subprocess.run([binary(), "import", "-"], input=text, env=env, capture_output=True, text=True, timeout=30)


class Imported:
    """The result of an import, which must be valid."""

    def __init__(self, source, **env):
        ran = attempt(source, **env)
        assert ran.returncode == 0, ran.stderr
        self.manifests, self.said = ran.stdout, ran.stderr
        checked = penstock("validate", "-f", "-", stdin=self.manifests)
        assert re.fullmatch(r"\d+ resources, all valid\n", checked.stdout), checked.stdout
        self.left_out = re.findall(r"^not imported: (\S+): ", self.said, re.MULTILINE)

    def document(self, kind, name):
        return next(
            it for it in yaml.safe_load_all(self.manifests) if (it["kind"], it["metadata"]["name"]) == (kind, name)
        )

    def explain(self, *arguments):
        ran = penstock("explain", "-f", "-", *arguments, stdin=self.manifests)
        return ran.stdout + ran.stderr

    def targets(self, *arguments):
        """The model and the URL of each, in order."""
        return re.findall(r"\d\. Provider \S+, model ([^\s,]+).*\n +(\S+)", self.explain(*arguments))

    def shares(self, model):
        return re.findall(r", ([\d.]+)%", self.explain(model))

    def timeouts(self, model):
        return re.findall(r"timeout (\S+),", self.explain(model))


def litellm(*deployments, **sections):
    model_list = [{"model_name": name, "litellm_params": params} for name, params in deployments]
    return json.dumps({"model_list": model_list, **sections})


def bearer(token):
    return {"authorization": f"Bearer {token}"}


def test_litellms_orders_weights_and_fallbacks_become_one_chain():
    imported = Imported(FIXTURES / "litellm.yaml")
    vertex = "https://europe-west1-aiplatform.googleapis.com/v1/projects/my-project/locations/europe-west1"
    assert imported.targets("Smart Model") == imported.targets("gpt-4")
    assert imported.targets("gpt-4") == [
        (
            "gpt-4o-eu",
            "https://eu.openai.azure.com/openai/deployments/gpt-4o-eu/chat/completions?api-version=2024-10-21",
        ),
        ("gpt-4o", OPENAI),
        (
            "us.amazon.nova-pro-v1:0",
            "https://bedrock-runtime.eu-west-1.amazonaws.com/model/us.amazon.nova-pro-v1%3A0/converse",
        ),
        ("claude-sonnet-4-6", f"{vertex}/publishers/anthropic/models/claude-sonnet-4-6:rawPredict"),
        ("claude-sonnet-4-6", ANTHROPIC),
        ("mistral-large-latest", "https://api.mistral.ai/v1/chat/completions"),
        ("Qwen/Qwen3-8B", "http://vllm.internal:8000/v1/chat/completions"),
    ]
    assert imported.shares("gpt-4") == ["75.0", "25.0", "25.0", "75.0"]
    assert imported.timeouts("gpt-4")[:2] == ["12500ms", "90s"]
    assert "Retries  3, backing off from 2s" in imported.explain("gpt-4")
    assert imported.targets("llama-3.3")[0] == ("llama-3.3", "https://api.groq.com/openai/v1/chat/completions")
    assert "search at /v1/embeddings" in imported.explain("search")


def test_what_litellm_has_and_penstock_lacks_is_listed_with_what_must_be_provided():
    imported = Imported(FIXTURES / "litellm.yaml")
    assert imported.left_out == [
        "model_list[1].litellm_params.temperature",
        "model_list[1].litellm_params.extra_headers.x-auth-token",
        "model_list[6].model_info.id",
        "model_list[8]",
        "environment_variables.REDIS_PASSWORD",
        "litellm_settings.num_retries",
    ]
    needed = "AZURE_EU_KEY, CLAUDE_KEY, GEMINI_API_KEY, GOOGLE_CREDENTIALS, MISTRAL_API_KEY"
    assert f"needs: {needed} in the Secret imported-env" in imported.said
    assert imported.document("Secret", "imported-bedrock-eu-west-1")["stringData"] == {
        "AWS_ACCESS_KEY_ID": "CREDENTIAL-3",
        "AWS_SECRET_ACCESS_KEY": "CREDENTIAL-4",
    }
    assert "CREDENTIAL-" not in imported.said


def test_a_variable_gives_an_address_and_never_a_credential():
    source = litellm(("m", {"model": "azure/d", "api_base": "os.environ/BASE", "api_key": "os.environ/KEY"}))
    imported = Imported(source, BASE="https://r.openai.azure.com", KEY="from-the-shell", AZURE_API_VERSION="v1")
    assert imported.targets("m") == [("d", "https://r.openai.azure.com/openai/v1/chat/completions")]
    assert "from-the-shell" not in imported.manifests + imported.said

    unset = attempt(source)
    assert (unset.returncode, unset.stdout) == (1, "")
    assert "model_list[0]: litellm_params.api_base names an environment variable that is not set" in unset.stderr


@pytest.mark.parametrize(("general", "required"), [({}, False), ({"custom_auth": "mine.check"}, True)])
def test_a_gateway_is_open_only_if_the_old_one_was(general, required):
    imported = Imported(litellm(("m", {"model": "gpt-4o"}), general_settings=general))
    assert imported.document("Gateway", "penstock")["spec"]["policy"]["auth"] == {"required": required}
    assert "differs: general_settings.master_key: is not set" in imported.said


def test_names_that_yaml_1_1_would_misread_stay_text():
    names = ["no", "1_000", "2024-01-01", "1e3", "模型"]
    imported = Imported(litellm(*((name, {"model": "gpt-4o"}) for name in names)))
    routes = [it for it in yaml.safe_load_all(imported.manifests) if it["kind"] == "Route"]
    assert [it["spec"]["models"] for it in routes] == [[name] for name in names]


def test_an_imported_litellm_gateway_serves_its_callers_as_before(run, first, second):
    source = litellm(
        ("Team/Chat v2", {"model": "azure/eu", "api_base": first.url, "api_version": "1", "api_key": "os.environ/EU"}),
        ("spare", {"model": "anthropic/claude-x", "api_base": second.url, "api_key": "written-out"}),
        router_settings={"fallbacks": [{"Team/Chat v2": ["spare"]}]},
        general_settings={"master_key": "sk-1234"},
    )
    gateway = run(Imported(source).manifests, env={"EU": "from-the-variable"})
    assert gateway.chat("Team/Chat v2").status == 401
    assert gateway.chat("Team/Chat v2", bearer("sk-1234")).served_by == "azure-eu"
    assert first.last.target == "/openai/deployments/eu/chat/completions?api-version=1"
    assert first.last.headers["api-key"] == "from-the-variable"

    first.script(whole({}, 503))
    assert gateway.chat("Team/Chat v2", bearer("sk-1234")).served_by == "anthropic"
    assert (second.last.path, second.last.json["model"]) == ("/v1/messages", "claude-x")
    assert second.last.headers["x-api-key"] == "written-out"
    # The file offered neither name.
    assert [gateway.chat(model, bearer("sk-1234")).status for model in ("other", "anthropic::claude-y")] == [404, 401]


def scripted(fixture, first, second):
    text = (FIXTURES / fixture).read_text()
    return text.replace("https://one.example.com", first.url).replace("https://two.example.com", second.url)


def test_a_unigateway_key_reaches_its_service(run, first, second):
    gateway = run(Imported(scripted("unigateway.toml", first, second)).manifests)
    key = bearer("CREDENTIAL-3-of-team-a")
    assert gateway.chat("fast", key).served_by == "main-account"
    assert (first.last.json["model"], first.last.headers["authorization"]) == ("small-1", "Bearer CREDENTIAL-1")
    first.script(whole({}, 503))
    assert gateway.chat("fast", key).served_by == "spare"
    assert (second.last.path, second.last.json["model"]) == ("/claude/v1/messages", "claude-haiku-4-5")
    assert gateway.chat("fast", bearer("CREDENTIAL-4")).status in (401, 403)
    assert gateway.chat("fast", key).error == (402, "budget_exhausted")


def test_a_unigateway_key_keeps_its_rates_and_what_is_left_of_its_quota():
    source = (FIXTURES / "unigateway.toml").read_text()
    rates = {"requestsPerSecond": 3, "requestsPerMinute": 150, "concurrency": 4}
    assert Imported(source).document("GatewayKey", "team-a-key")["spec"]["limits"] == rates | {"totalRequests": 2}
    spent = Imported(source.replace("used_quota = 98", "used_quota = 100")).document("GatewayKey", "team-a-key")["spec"]
    assert (spent["limits"], spent["suspended"]) == (rates, True)


def test_to11s_callers_keep_their_names(run, first, second):
    imported = Imported(scripted("to11.toml", first, second))
    assert (imported.shares("smart"), imported.timeouts("smart")) == (["80.0", "20.0"], ["1500ms", "7s", "45s"])
    assert imported.left_out == ["targets.idle", "cache"]
    gateway = run(imported.manifests, env={"CLAUDE_KEY": "claude-key", "MY_AZURE_API_KEY": "usual"})
    assert gateway.chat("my_azure::big", bearer(TOKEN)).served_by == "my-azure"
    assert (first.last.json["model"], first.last.headers["api-key"]) == ("big", TOKEN)
    second.script(whole({}, 503))
    assert gateway.chat("extract_names").served_by == "my-azure"
    assert first.last.headers["api-key"] == "usual"
    variants = imported.document("Function", "title")["spec"]["variants"]
    assert variants[1]["params"] == {"temperature": 0.1, "stop": ["no"]}


def test_ongoingais_callers_keep_their_paths_and_their_header(run, first):
    source = yaml.safe_load((FIXTURES / "ongoingai.yaml").read_text())
    source["providers"]["openai"]["upstream"] = f"{first.url}/behind"
    source["providers"]["anthropic"] = {"upstream": first.url}
    gateway = run(Imported(yaml.safe_dump(source)).manifests)

    def call(token, project=""):
        headers = {"x-team-key": token, "x-penstock-project-id": project} | bearer(TOKEN)
        return gateway.chat("m", headers, path="/llm/gpt/v1/chat/completions")

    assert call("CREDENTIAL-2-of-the-runner").served_by == "openai"
    assert (first.last.path, first.last.headers["authorization"]) == ("/behind/v1/chat/completions", f"Bearer {TOKEN}")
    assert call("CREDENTIAL-3-of-the-dashboard").error == (403, "permission_denied")
    # The workspace has had its tokens, and another organisation's of the same name has not.
    assert call("CREDENTIAL-2-of-the-runner").error == (402, "budget_exhausted")
    assert call("CREDENTIAL-2-of-the-runner", "default").error == (403, "project_denied")
    assert call("CREDENTIAL-4-of-the-partner").headers["x-ratelimit-limit-requests"] == "30"


def test_ongoingais_workspaces_become_projects_and_its_limits_need_its_keys():
    imported = Imported(FIXTURES / "ongoingai.yaml")
    assert imported.document("Project", "acme-corp-build")["spec"] == {"org": "acme-corp"}
    dashboard = imported.document("GatewayKey", "dashboard")["spec"]
    assert (dashboard["project"], dashboard["role"], dashboard["permissions"]) == ("default", "Viewer", ["keys:manage"])
    assert imported.left_out == ["limits.per_key.max_cost_usd_per_day"]
    unguarded = Imported((FIXTURES / "ongoingai.yaml").read_text().replace("enabled: true", "enabled: false"))
    assert "limits" in unguarded.left_out
    assert "limits" not in unguarded.document("Gateway", "penstock")["spec"]["policy"]


def test_litellms_prices_and_budget_hold_across_proxies_through_its_redis(run, first, redis):
    password = "p@ss/w%41rd"
    redis.client.config_set("requirepass", password)
    price = {"input_cost_per_token": 0.001, "output_cost_per_token": 0.01, "output_cost_per_token_above_200k_tokens": 1}
    imported = Imported(
        litellm(
            ("m", {"model": "openai/ours", "api_base": first.url, "api_key": "k"} | price),
            router_settings={"redis_host": "127.0.0.1", "redis_port": redis.port, "redis_password": password},
            litellm_settings={"max_budget": 0.081, "budget_duration": "1mo"},
            general_settings={"max_parallel_requests": 7, "global_max_parallel_requests": 70},
        )
    )
    assert imported.left_out == []
    assert imported.document("Project", "default")["spec"]["limits"] == {"concurrency": 70, "costPerMonth": "0.081"}
    assert imported.document("Gateway", "penstock")["spec"]["policy"]["limits"] == {"perKey": {"concurrency": 7}}
    assert "above: 200000" in imported.manifests
    one, other = run(imported.manifests), run(imported.manifests)
    assert one.chat("m").headers["x-penstock-cost"] == "0.081"
    wait_for(lambda: other.chat("m").status == 402, "the spend to be shared")
    assert len(first.requests) == 1


def test_litellms_redis_in_variables_needs_a_url_and_what_has_no_equivalent_is_listed():
    imported = Imported(
        litellm(
            ("m", {"model": "gpt-4o", "input_cost_per_token": 0.001}),
            router_settings={"redis_host": "os.environ/HOST", "redis_password": "os.environ/PASSWORD"},
            litellm_settings={"max_budget": 10, "budget_duration": "7d"},
        ),
        PASSWORD="from-the-shell",
    )
    assert imported.document("Gateway", "penstock")["spec"]["redis"]["urlRef"] == {
        "name": "imported-env",
        "key": "REDIS_URL",
    }
    left_out = ["input_cost_per_token", "redis_host", "redis_password", "max_budget", "budget_duration"]
    assert [it.rpartition(".")[2] for it in imported.left_out] == left_out
    assert "from-the-shell" not in imported.manifests + imported.said


ENVIRONMENT = {
    "VERTEXAI_PROJECT": "p",
    "AZURE_AI_API_BASE": "https://r.services.ai.azure.com",
    "FAKE_OPENAI_API_BASE": "http://fake.example.com/v1",
}
AZURE = "https://openai-gpt-4-test-v-{}.openai.azure.com/openai/deployments/{}/chat/completions?api-version={}"
BEDROCK = "https://bedrock-runtime.us-east-1.amazonaws.com/model/{}/converse"
VERTEX = "https://aiplatform.googleapis.com/v1/projects/p/locations/global/publishers/"


@pytest.mark.parametrize(
    ("file", "call", "urls"),
    [
        ("aliases_config", "gpt-4", ["http://localhost:11434/api/chat"]),
        ("azure_config", "gpt-4-team1", [AZURE.format(1, "chatgpt-v-2", "2023-05-15")]),
        ("azure_config", "gpt-4-team2", [AZURE.format(2, "gpt-4", "2025-02-01-preview")]),
        ("load_balancer", "gpt-3.5-turbo", [OPENAI, OPENAI, "https://openrouter.ai/api/v1/chat/completions"]),
        ("proxy_config", "text-embedding-3-small --path /v1/embeddings", ["https://api.openai.com/v1/embeddings"]),
        ("proxy_config", "bedrock-nova-premier", [BEDROCK.format("us.amazon.nova-premier-v1%3A0")]),
        ("otel_test_config", "fake-openai-endpoint", ["http://fake.example.com/v1/chat/completions"] * 2),
        ("dev_config", "anthropic-opus-4-6", [ANTHROPIC]),
        ("dev_config", "bedrock-converse-sonnet-4-6", [BEDROCK.format("us.anthropic.claude-sonnet-4-6")]),
        ("dev_config", "vertex-opus-4-6", [f"{VERTEX}anthropic/models/claude-opus-4-6:rawPredict"]),
        ("dev_config", "gemini-claude-code", [f"{VERTEX}google/models/gemini-2.5-pro:generateContent"]),
        ("dev_config", "azure-opus-4-6", ["https://r.services.ai.azure.com/anthropic/v1/messages"]),
    ],
)
def test_a_real_litellm_configuration_routes_as_it_says(file, call, urls):
    assert [url for _, url in Imported(REAL / f"{file}.yaml", **ENVIRONMENT).targets(*call.split())] == urls


@pytest.mark.parametrize("file", sorted(REAL.glob("*.yaml")), ids=lambda file: file.stem)
def test_each_deployment_of_a_real_configuration_is_a_target_or_is_listed(file):
    imported = Imported(file, **ENVIRONMENT)
    routes = [it["spec"] for it in yaml.safe_load_all(imported.manifests) if it["kind"] == "Route"]
    targets = [
        (route["models"][0], target["model"])
        for route in routes
        for step in route.get("steps", [route])
        for target in step["targets"]
    ]
    entries = enumerate(yaml.safe_load(file.read_text())["model_list"])
    kept = [entry for index, entry in entries if f"model_list[{index}]" not in imported.left_out]
    assert len(kept) == len(targets) > 0
    for entry, (name, model) in zip(kept, targets, strict=True):
        assert (entry["model_name"], entry["litellm_params"]["model"][-len(model) :]) == (name, model)


def samples(manual, pattern):
    return re.findall(pattern, (REFERENCE / manual).read_text().replace("\xa0", " "), re.DOTALL)


@needs_reference
def test_the_unigateway_sample_routes_as_its_manual_says():
    [sample] = samples("pools-config.txt", r"```toml\n(.*?)```")
    imported = Imported(sample)
    assert imported.targets("gpt-4o", "--key", "default-key") == [("gpt-4o", OPENAI)]
    limits = {"requestsPerSecond": 20, "concurrency": 8, "totalRequests": 100000}
    assert imported.document("GatewayKey", "default-key")["spec"]["limits"] == limits
    assert imported.left_out == ["services[0].name", "providers[0].endpoint_id"]


def test_ongoingais_pii_rules_keep_their_scopes(run, first):
    source = yaml.safe_load((FIXTURES / "ongoingai.yaml").read_text())
    source["providers"]["openai"]["upstream"] = first.url
    source["pii"] |= {"detectors": {"ssn": False}, "replacement": {"format": "<{type}>", "hash_salt": "a salt"}}
    source["pii"]["scopes"] = [
        {"match": {"workspace_id": "build"}, "mode": "off"},
        {"match": {"key_id": "CI_Runner", "provider": "openai"}, "mode": "redact_upstream"},
        {"match": {"key_id": "gone"}, "mode": "off"},
    ]
    imported = Imported(yaml.safe_dump(source))
    assert "pii.scopes[2]" in imported.left_out
    gateway, text = run(imported.manifests), "ada@example.org 078-05-1120"
    for token in ("CREDENTIAL-2-of-the-runner", "CREDENTIAL-4-of-the-partner"):
        gateway.post("/llm/gpt/v1/completions", {"model": "m", "prompt": text}, {"x-team-key": token} | bearer(TOKEN))
    assert [it.json["prompt"] for it in first.requests] == ["<EMAIL> 078-05-1120", text]


def test_blocklists_and_caches_are_imported():
    def policy(imported):
        return imported.document("Gateway", "penstock")["spec"]["policy"]

    assert policy(Imported(FIXTURES / "litellm.yaml"))["cache"] == {"mode": "Always"}
    source = (FIXTURES / "to11.toml").read_text().replace("[cache]", "[cache]\nenabled = true\nttl_seconds = 60")
    source += '\n[security]\nenabled = true\nblocklist = ["dan mode"]\n'
    local, shared = Imported(source), Imported(source.replace('"CREDENTIAL-2"', f'"{"s" * 32}"'))
    assert (policy(local)["firewall"], policy(local)["pii"]) == ({"blocklist": ["dan mode"]}, {"mode": "Block"})
    assert policy(local)["cache"] == {"mode": "Auto", "ttl": "60s", "maxTtl": "604800s"}
    assert "cache.encrypt_salt" in local.left_out
    key = policy(shared)["cache"]["encryptionKeyRef"]
    assert shared.document("Secret", key["name"])["stringData"] == {key["key"]: "s" * 32}
    assert "redis" in shared.document("Gateway", "penstock")["spec"]


@needs_reference
def test_the_to11_sample_routes_as_its_manual_says():
    [sample] = samples("routing-config.txt", r"Full config reference\n(.*?)\nSection reference")
    imported = Imported(sample)
    assert (imported.targets("gpt-4o"), imported.shares("gpt-4o")) == ([("gpt-4o", OPENAI)] * 2, ["70.0", "30.0"])
    assert imported.targets("function::summarize") == [("gpt-4o", OPENAI), ("claude-sonnet-4-6", ANTHROPIC)]
    assert "Retries  4, backing off from 1s" in imported.explain("summarize")
    assert (imported.timeouts("o3"), imported.timeouts("claude-haiku-4-5")) == (["2m"], ["1m"])
    assert "unknown_model" in imported.explain("other")
    assert imported.left_out == ["server", "telemetry", "genai_telemetry"]


@needs_reference
def test_the_ongoingai_samples_route_as_their_manual_says():
    found = [Imported(it) for it in samples("storage-pii-limits.txt", r"\nYAML\n(.*?)\n\n(?=[A-Z])")]
    for imported in found:
        assert imported.targets("m", "--path", "/openai/v1/chat/completions") == [("m", OPENAI)]
        assert imported.targets("m", "--path", "/anthropic/v1/messages") == [("m", ANTHROPIC)]
        assert "server" in imported.left_out
    assert "storage.dsn" in found[2].left_out
    auth = [it.document("Gateway", "penstock")["spec"]["policy"]["auth"] for it in found]
    assert [it["required"] for it in auth] == [False, False, True]
    assert found[2].document("Secret", "imported-dev-key-1")["stringData"] == {"token": "GATEWAY_KEY_TOKEN"}
    assert found[2].document("Gateway", "penstock")["spec"]["policy"]["limits"] == {
        "perKey": {"requestsPerMinute": 120, "tokensPerDay": 500000, "costPerDay": "25"},
        "perProject": {"requestsPerMinute": 600, "tokensPerDay": 5000000, "costPerDay": "250"},
    }


def test_storage_and_body_capture_are_imported():
    def spec(imported):
        return imported.document("Gateway", "penstock")["spec"]

    text = (FIXTURES / "ongoingai.yaml").read_text()
    ongoing, dsn = Imported(text), "postgres://app:CREDENTIAL-1@db/traces"
    assert spec(ongoing)["storage"] == {"postgres": {"dsnRef": {"name": "imported-database", "key": "DSN"}}}
    assert ongoing.document("Secret", "imported-database")["stringData"] == {"DSN": dsn}
    assert spec(ongoing)["policy"]["logging"] == {"captureBodies": True, "bodyMaxSize": "4096"}
    assert "differs: tracing.capture_bodies: " in ongoing.said
    assert "needs: ONGOINGAI_STORAGE_DSN in" in Imported(text.replace(dsn, "")).said
    assert spec(Imported(text.replace("driver: postgres", "driver: sqlite")))["storage"] == {"sqlite": {"size": "10Gi"}}

    general = {"database_url": "os.environ/DB", "store_prompts_in_spend_logs": True, "disable_spend_logs": True}
    lite = spec(Imported(litellm(("m", {"model": "openai/m"}), general_settings=general)))
    assert lite["storage"] == {"postgres": {"dsnRef": {"name": "imported-env", "key": "DB"}}}
    assert lite["policy"]["logging"] == {"enabled": False, "captureBodies": True}


def test_a_file_that_is_not_there_is_named(tmp_path):
    ran = penstock("import", tmp_path / "absent.yaml")
    assert (ran.returncode, ran.stdout) == (1, "")
    assert "cannot read" in ran.stderr
    assert "absent.yaml" in ran.stderr
