"""Secrets that are encrypted with SOPS, among the manifests. The documents have the shape that SOPS writes."""

import subprocess

import pytest

from standalone import as_yaml, binary, digest, penstock

from .resources import gateway_with, route, upstream

CIPHERTEXT = "ENC[AES256_GCM,data:Tr7o1mPq,iv:1uS4bW8hK0c=,tag:Yp3kQe9vXw==,type:str]"
SOPS = {"sops": {"mac": CIPHERTEXT, "lastmodified": "2026-01-01T00:00:00Z", "version": "3.10.2"}}
SECRET = {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "p"}} | SOPS
HIDDEN = {"apiVersion": CIPHERTEXT, "kind": CIPHERTEXT, "metadata": {"name": CIPHERTEXT}} | SOPS
FORMS = {
    "data": SECRET | {"data": {"P_API_KEY": CIPHERTEXT}},
    "stringData": SECRET | {"stringData": {"P_API_KEY": CIPHERTEXT}},
    "every field": HIDDEN | {"stringData": {"P_API_KEY": CIPHERTEXT}},
}
EACH_FORM = pytest.mark.parametrize("encrypted", FORMS.values(), ids=FORMS)


def resources(url="http://127.0.0.1:1"):
    return [gateway_with(auth={"required": False}), upstream("p", url), route("chat", "p")]


@EACH_FORM
def test_commands_that_need_no_values_work(encrypted):
    manifests = [*resources(), encrypted]
    for command in (["validate", "--strict"], ["release", "publish", "--print"]):
        done = penstock(*command, "-f", "-", stdin=as_yaml(manifests))
        assert done.returncode == 0, done.stdout + done.stderr
    assert digest(manifests) == digest(resources())


def test_resources_in_the_same_file_as_an_encrypted_secret_are_read():
    assert digest([*(each | SOPS for each in resources()), FORMS["data"]]) == digest(resources())


def test_an_encrypted_spec_is_an_error():
    provider = upstream("p", "http://127.0.0.1:1", headers={"x-team": CIPHERTEXT}) | SOPS
    done = penstock("validate", "-f", "-", stdin=as_yaml([provider]))
    assert done.returncode == 1
    assert "Provider/p: spec: is encrypted with SOPS" in done.stdout


@EACH_FORM
def test_run_says_that_a_value_is_encrypted_and_never_sends_it(run, provider, encrypted):
    gateway = run([*resources(provider.url), encrypted])
    assert "is encrypted with SOPS" in gateway.output
    assert gateway.chat("chat").status != 200
    assert not provider.requests


@EACH_FORM
def test_run_takes_an_encrypted_value_from_the_environment(run, provider, encrypted):
    gateway = run([*resources(provider.url), encrypted], env={"P_API_KEY": "decrypted"})
    assert gateway.chat("chat").status == 200
    assert provider.last.headers["authorization"] == "Bearer decrypted"
    assert "\n  error" not in gateway.output


@EACH_FORM
def test_deploy_refuses_before_it_reaches_a_cluster(encrypted, tmp_path):
    command = [binary(), "deploy", "-f", "-"]
    # Whatever happens, it must not find the user's own cluster.
    env = {"KUBECONFIG": str(tmp_path / "none")}
    manifests = as_yaml([encrypted, *resources()])
    done = subprocess.run(command, input=manifests, env=env, capture_output=True, text=True, timeout=30)
    assert done.returncode == 1
    assert "-:1: a Secret is encrypted with SOPS, so nothing was applied" in done.stderr
