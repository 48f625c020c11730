"""The Gateway's certificate, from its Secret to every proxy."""

import json

import trustme

from certificates import presents, tls_secret
from testcluster import wait_for

from .manifests import gateway, key
from .observing import lives, message, proxies, proxy, reaches, serve, snapshot

TLS_PORT = 4443
AUTHORITY = trustme.CA()


def secured(replicas: int = 1) -> dict:
    return gateway(tls={"secretName": "llm-tls"}, deployment={"replicas": replicas})


def test_a_certificate_is_added_and_renewed_without_a_restart_or_a_change_to_issued_secrets(namespace):
    first, renewed = AUTHORITY.issue_cert("llm.example.com"), AUTHORITY.issue_cert("llm.example.com")
    serve(namespace, gateway(deployment={"replicas": 1}), key())
    pod, before, issued = proxy(namespace), lives(namespace), namespace.secret("app")

    serve(namespace, tls_secret(first), secured())
    assert presents(first, pod.ip, TLS_PORT)
    assert [port["port"] for port in namespace.get("service", "penstock")["spec"]["ports"]] == [80, 443, 4001]

    namespace.apply(tls_secret(renewed))
    wait_for(lambda: presents(renewed, pod.ip, TLS_PORT), "the renewed certificate")
    assert (lives(namespace), namespace.secret("app")) == (before, issued)
    key_material = renewed.private_key_pem.bytes().decode().splitlines()[1]
    assert key_material not in json.dumps([snapshot(namespace), namespace.logs(), namespace.items("penstock,events")])


def test_a_certificate_that_does_not_match_its_key_is_named_and_even_a_new_proxy_gets_the_last_good_one(namespace):
    good, other = AUTHORITY.issue_cert("llm.example.com"), AUTHORITY.issue_cert("llm.example.com")
    serve(namespace, tls_secret(good), secured())
    namespace.apply(tls_secret(other, key_of=good))
    said = message(reaches(namespace, "InvalidSpec", "gateway/penstock"))
    assert "spec.tls.secretName: in Secret llm-tls, the certificate in tls.crt does not match" in said

    namespace.apply(secured(replicas=2))
    assert [presents(good, pod.ip, TLS_PORT) for pod in proxies(namespace, 2)] == [True, True]
    namespace.apply(tls_secret(other))
    reaches(namespace, "Serving", "gateway/penstock")
    wait_for(lambda: all(presents(other, pod.ip, TLS_PORT) for pod in proxies(namespace, 2)), "the mended pair")
