"""The ConfigMaps that carry a configuration."""

import base64
import gzip
import hashlib
import json
import random

from testcluster import wait_for

from .manifests import TOKEN, gateway, hashed_key, mock, route, secret
from .observing import ask, comes_to, head, proxy, reaches, send, serve, snapshot, unwritable_head


def test_a_configuration_over_one_mebibyte_compressed_is_split_and_served(namespace):
    noise = random.Random(6)
    models = [[base64.b64encode(noise.randbytes(189)).decode() for _ in range(1024)] for _ in range(6)]
    large = [route(f"large-{index}", to=f"v{index}", models=each) for index, each in enumerate(models)]
    # Client-side apply would copy each into an annotation, which has a lower limit.
    namespace.kubectl("create", "--filename=-", stdin="".join(json.dumps(each) for each in large))
    serve(namespace, gateway(), mock())
    reaches(namespace, "Serving", *(f"route/large-{index}" for index in range(6)))

    chunks = [namespace.get("configmap", name) for name in head(namespace)["routing"]]
    assert sum(len(base64.b64decode(each["binaryData"]["chunk"])) for each in chunks) > 1 << 20
    assert all(each["immutable"] for each in chunks)
    pod = proxy(namespace)
    assert [ask(pod, each[-1]) for each in models] == [f"v{index}" for index in range(6)]


def test_old_snapshots_are_removed_but_for_the_one_before(namespace):
    serve(namespace, gateway(), mock())
    heads = []
    for version in range(4):
        serve(namespace, route(to=f"v{version}"))
        heads.append(head(namespace))
    kept = {name for each in heads[-2:] for part in ("routing", "keys", "state") for name in each[part]}

    def tidy() -> bool:
        found = {each["metadata"]["name"] for each in namespace.items("configmaps", "penstock.dev/gateway")}
        assert found == kept | {"penstock-head"}
        return True

    wait_for(tidy, "the older chunks to go")


def publish_by_hand(namespace, **parts) -> None:
    """Writes a head with these parts, as a newer operator would."""
    changed = head(namespace)
    changed["revision"] += 1
    for part, value in parts.items():
        packed = gzip.compress(json.dumps(value).encode())
        changed[part] = [f"penstock-{part}-{hashlib.sha256(packed).hexdigest()[:20]}"]
        chunk = {"metadata": {"name": changed[part][0]}, "binaryData": {"chunk": base64.b64encode(packed).decode()}}
        namespace.apply({"apiVersion": "v1", "kind": "ConfigMap"} | chunk)
    patch = json.dumps({"data": {"head.json": json.dumps(changed)}})
    namespace.kubectl("patch", "configmap/penstock-head", f"--patch={patch}")


def test_a_key_is_revoked_on_a_proxy_that_is_too_old_for_the_routing(cluster, namespace):
    other = "another-token-of-the-tests-own"
    serve(namespace, gateway(policy={}), hashed_key("gone"), hashed_key("kept", other), mock(), route())
    pod, parts = proxy(namespace), {part: json.loads(text) for part, text in snapshot(namespace).items()}
    cluster.stop_operator()
    try:
        kept = [key for key in parts["keys"] if key["name"] == "kept"]
        publish_by_hand(namespace, routing=parts["routing"] | {"settingOfTheFuture": True}, keys=kept)
        comes_to(401, pod, token=TOKEN)
        assert ask(pod, token=other) == "v1"
        wait_for(lambda: "settingOfTheFuture" in send(pod, 4002, "/status").text, "the proxy to say why it is behind")
        assert json.loads(send(pod, 4002, "/status").text)["revision"] < head(namespace)["revision"]
    finally:
        cluster.start_operator()


def test_a_new_proxy_loads_while_a_publish_that_drops_a_credential_is_cut_short(cluster, namespace):
    vendor = secret("vendor", old="the-old-credential", new="the-new-credential")
    serve(namespace, gateway(), vendor, mock(credentialRef={"name": "vendor", "key": "old"}), route())
    with unwritable_head(cluster, namespace):
        namespace.apply(mock(credentialRef={"name": "vendor", "key": "new"}))
        reaches(namespace, "WriteRefused", "gateway/penstock")
        namespace.kubectl("delete", "pod", proxy(namespace).name, "--wait=false")
        assert ask(proxy(namespace)) == "v1"

    reaches(namespace, "Serving", "gateway/penstock", "provider/mock")
    assert list(namespace.secret("penstock-credentials").values()) == ["the-new-credential"]
