"""Turns a Pod into a command line and an environment, as the kubelet and the image would."""

import base64
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

from ..api import Api, Object
from ..errors import ApiError
from ..layout import Layout

# Nothing renews the token, so it has to outlast the cluster. It still dies with its Pod.
TOKEN_SECONDS = 365 * 24 * 3600
SOURCES = {"secret": "secrets", "configMap": "configmaps"}


class UnrunnableError(Exception):
    """The Pod asks for something that is missing, or that the stand-in cannot do."""


@dataclass(frozen=True)
class Launch:
    command: list[str]
    environment: dict[str, str]
    directory: Path


def prepare(api: Api, layout: Layout, pod: Object, address: str) -> Launch:
    container, *others = pod["spec"]["containers"] + pod["spec"].get("initContainers", [])
    if others:
        raise UnrunnableError("the stand-in runs only Pods of one container")

    home = layout.pod_home(pod["metadata"]["uid"])
    home.mkdir(parents=True, exist_ok=True)
    declared = _declared_environment(api, pod | {"status": {"podIP": address}}, container)
    environment = {
        # `penstock` is in bin/.
        "PATH": f"{layout.bin}{os.pathsep}{os.environ.get('PATH', os.defpath)}",
        "HOME": str(home),
        "HOSTNAME": pod["metadata"]["name"],
        **declared,
        # Pods share this machine's network, so each must keep to its own address.
        "PENSTOCK_BIND": address,
    }
    # Nothing can be mounted, so a proxy is told where its volume is.
    for volume in (it for it in pod["spec"].get("volumes", []) if it["name"] == "data"):
        claim = volume.get("persistentVolumeClaim", {}).get("claimName")
        folder = layout.claim(pod["metadata"]["namespace"], claim) if claim else home / "data"
        environment["PENSTOCK_DATA_DIR"] = str(folder)
    # Admission mounts a token unless the Pod or its ServiceAccount declines one.
    if any(volume["name"].startswith("kube-api-access-") for volume in pod["spec"].get("volumes", [])):
        replace(api, token=_token(api, pod)).write_kubeconfig(home / "kubeconfig", pod["metadata"]["namespace"])
        environment["KUBECONFIG"] = str(home / "kubeconfig")

    command = (container.get("command") or _entrypoint(container["image"])) + container.get("args", [])
    return Launch([_expand(word, declared) for word in command], environment, home)


def _entrypoint(image: str) -> list[str]:
    if re.search(r"(^|/)penstock([:@][^/]*)?$", image):
        return ["penstock"]
    raise UnrunnableError(f"the stand-in pulls no images, so a container of {image} needs a command")


def _token(api: Api, pod: Object) -> str:
    metadata = pod["metadata"]
    owner = {"apiVersion": "v1", "kind": "Pod", "name": metadata["name"], "uid": metadata["uid"]}
    path = f"/api/v1/namespaces/{metadata['namespace']}/serviceaccounts/{pod['spec']['serviceAccountName']}/token"
    answer = api.send("POST", path, {"spec": {"boundObjectRef": owner, "expirationSeconds": TOKEN_SECONDS}})
    return str(answer["status"]["token"])


def _declared_environment(api: Api, pod: Object, container: Object) -> dict[str, str]:
    environment: dict[str, str] = {}
    for source in container.get("envFrom", []):
        kind = next(kind for kind in SOURCES if f"{kind}Ref" in source)
        values = _read(api, pod, kind, source[f"{kind}Ref"])
        environment |= {source.get("prefix", "") + name: value for name, value in values.items()}
    for variable in container.get("env", []):
        if "valueFrom" not in variable:
            environment[variable["name"]] = _expand(variable.get("value", ""), environment)
        elif (value := _value_from(api, pod, variable["valueFrom"])) is not None:
            environment[variable["name"]] = value
    return environment


def _value_from(api: Api, pod: Object, source: Object) -> str | None:
    if "fieldRef" in source:
        return _field(pod, source["fieldRef"]["fieldPath"])
    for kind in SOURCES:
        if reference := source.get(f"{kind}KeyRef"):
            value = _read(api, pod, kind, reference).get(reference["key"])
            if value is None and not reference.get("optional"):
                raise UnrunnableError(f"{kind} {reference['name']} has no key {reference['key']}")
            return value
    raise UnrunnableError(f"the stand-in does not support {', '.join(source)}")


def _field(pod: Object, path: str) -> str:
    if entry := re.fullmatch(r"metadata\.(labels|annotations)\['(.+)'\]", path):
        return str(pod["metadata"].get(entry[1], {}).get(entry[2], ""))
    section, _, name = path.partition(".")
    if name not in pod[section]:
        raise UnrunnableError(f"the stand-in does not support the field {path}")
    return str(pod[section][name])


def _read(api: Api, pod: Object, kind: str, reference: Object) -> dict[str, str]:
    path = f"/api/v1/namespaces/{pod['metadata']['namespace']}/{SOURCES[kind]}/{reference['name']}"
    try:
        data = api.send("GET", path).get("data", {})
    except ApiError as error:
        if error.status != 404:
            raise
        if not reference.get("optional"):
            raise UnrunnableError(f"{kind} {reference['name']} not found") from error
        return {}
    return {key: os.fsdecode(base64.b64decode(value)) if kind == "secret" else value for key, value in data.items()}


def _expand(text: str, variables: dict[str, str]) -> str:
    """Kubernetes' rule: `$(NAME)` is replaced if it is known, and `$$` is a dollar sign."""
    return re.sub(r"\$\$|\$\(([^)]*)\)", lambda use: "$" if use[0] == "$$" else variables.get(use[1], use[0]), text)
