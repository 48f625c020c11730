"""Service credentials, against token services on loopback. Workload identity is tested in the engine's crate."""

import base64
import json
import re
from urllib.parse import parse_qs

import pytest
from botocore.auth import SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from providers import whole
from standalone import resource
from testcluster import wait_for

from .resources import MESSAGES, mock, route, secret

CONVERSED = {"output": {"message": {"content": [{"text": "Hello"}]}}, "stopReason": "end_turn"}
AZURE = {"AZURE_TENANT_ID": "tenant", "AZURE_CLIENT_ID": "client", "AZURE_CLIENT_SECRET": "the client's secret"}


def signing_in(cloud, url, type, **spec):
    sign_in = {"cloud": cloud, "secretName": "cloud"}
    return resource("Provider", "p", type=type, baseUrl=url, mode="Managed", signIn=sign_in, **spec)


def granting(token):
    return whole({"access_token": token, "expires_in": 3600})


def form(request):
    return {name: value for name, (value,) in parse_qs(request.body.decode()).items()}


def decoded(part):
    return base64.urlsafe_b64decode(part + "==")


@pytest.mark.parametrize("session", [None, "the-session-token"])
@pytest.mark.parametrize("model", ["us.amazon.nova-pro-v1:0", "arn:aws:bedrock:eu-west-1:1:inference-profile/a b"])
def test_bedrocks_signature_is_the_one_that_botocore_computes(serve, provider, model, session):
    keys = {"AWS_ACCESS_KEY_ID": "AKIDEXAMPLE", "AWS_SECRET_ACCESS_KEY": "an/example+secret"}
    keys |= {"AWS_SESSION_TOKEN": session} if session else {}
    provider.reply = whole(CONVERSED)
    gateway = serve(signing_in("AWS", provider.url, "Bedrock", region="eu-west-1"), secret("cloud", **keys))
    assert gateway.chat(f"p::{model}").status == 200

    sent = provider.last
    signed = re.search(r"SignedHeaders=([^,]+)", sent.headers["authorization"])[1].split(";")
    request = AWSRequest(
        "POST", f"http://{provider.host}{sent.target}", {name: sent.headers[name] for name in signed}, sent.body
    )
    request.context["timestamp"] = sent.headers["x-amz-date"]
    signer = SigV4Auth(Credentials("AKIDEXAMPLE", "an/example+secret", session), "bedrock", "eu-west-1")
    signature = signer.signature(signer.string_to_sign(request, signer.canonical_request(request)), request)
    assert sent.headers["authorization"].endswith(f"Signature={signature}")
    assert sent.headers.get("x-amz-security-token") == session


def test_a_google_service_account_signs_in_before_any_request_and_only_once(serve, first, second):
    key = rsa.generate_private_key(65537, 2048)
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    file = {"client_email": "a@example.com", "private_key": pem.decode(), "token_uri": f"http://{first.host}/token"}
    first.reply, second.reply = granting("googles-token"), whole({"type": "message", "content": []})
    vertex = signing_in("Google", f"http://{second.host}", "Anthropic", gcpProject="mine", region="us-east5")
    gateway = serve(vertex, secret("cloud", GOOGLE_CREDENTIALS=json.dumps(file, indent=2)))

    wait_for(lambda: first.requests and first.last.body, "the sign-in")
    header, claims, signature = form(first.last)["assertion"].split(".")
    key.public_key().verify(decoded(signature), f"{header}.{claims}".encode(), padding.PKCS1v15(), hashes.SHA256())
    assert json.loads(decoded(claims)).items() >= {"iss": "a@example.com", "aud": file["token_uri"]}.items()

    gateway.apply([mock("another", "x")], "more.yaml")
    assert gateway.chat("p::claude-opus-4-1@20250805", path=MESSAGES).status == 200
    assert (
        second.last.path
        == "/v1/projects/mine/locations/us-east5/publishers/anthropic/models/claude-opus-4-1@20250805:rawPredict"
    )
    assert (second.last.headers["authorization"], len(first.requests)) == ("Bearer googles-token", 1)


def test_a_rotated_azure_secret_signs_in_again(serve, first, second):
    def azure(**values):
        return secret("cloud", **(AZURE | {"AZURE_AUTHORITY_HOST": f"http://{first.host}"} | values))

    first.script(granting("first-token"), granting("second-token"))
    gateway = serve(mock("m", "x"))
    gateway.apply([signing_in("Azure", second.url, "OpenAI"), azure()], "more.yaml")
    gateway.chat("p::gpt-4o")
    assert (first.last.path, second.last.headers["authorization"]) == (
        "/tenant/oauth2/v2.0/token",
        "Bearer first-token",
    )

    gateway.apply([signing_in("Azure", second.url, "OpenAI"), azure(AZURE_CLIENT_SECRET="rotated")], "more.yaml")
    gateway.chat("p::gpt-4o")
    assert (form(first.last)["client_secret"], second.last.headers["authorization"]) == (
        "rotated",
        "Bearer second-token",
    )


def test_a_refused_sign_in_falls_back_and_shows_no_secret(serve, first, second):
    first.reply = whole({"error": "invalid_client", "error_description": AZURE["AZURE_CLIENT_SECRET"]}, 401)
    azure = secret("cloud", **AZURE, AZURE_AUTHORITY_HOST=f"http://{first.host}")
    gateway = serve(signing_in("Azure", second.url, "OpenAI"), azure, mock("m"), route("r", "p", "m"))

    assert gateway.chat("r").served_by == "m"
    refused = gateway.chat("p::gpt-4o")
    assert refused.error == (502, "sign_in_failed")
    wait_for(lambda: "invalid_client" in gateway.log, "the log line")
    assert AZURE["AZURE_CLIENT_SECRET"] not in gateway.log + refused.body.decode()
    assert not second.requests
