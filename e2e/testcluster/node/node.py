"""Follows the cluster's Pods, and gives each an address and a worker."""

import logging
import time

from ..api import Object
from ..controlplane import ControlPlane
from ..daemon import kill_all
from ..errors import ApiError
from ..host import Host
from ..layout import Layout
from . import NODE
from .worker import Worker

PODS = "/api/v1/pods"
RETRY_SECONDS = 0.25


class Node:
    def __init__(self, layout: Layout, network: str) -> None:
        self._layout = layout
        self._api = ControlPlane(layout, Host()).api()
        self._workers: dict[str, Worker] = {}
        # x.x.0.1 is the control plane's. None is used twice, so a stale address reaches nothing.
        self._addresses = (f"{network}.{high}.{low}" for high in range(1, 255) for low in range(1, 255))

    def run(self) -> None:
        # An earlier stand-in may have died and left its Pods' processes, which would hold their ports.
        kill_all(self._layout.pod_pids)
        self._register()
        while True:
            try:
                self._follow()
            except ApiError as error:
                # Only an answer from the API server ends a Pod. Its silence does not.
                logging.warning("%s", error)
                time.sleep(RETRY_SECONDS)

    def _register(self) -> None:
        if not self._api.answers(f"/api/v1/nodes/{NODE}"):
            status = {"conditions": [{"type": "Ready", "status": "True"}]}
            self._api.send("POST", "/api/v1/nodes", {"metadata": {"name": NODE}, "status": status})

    def _follow(self) -> None:
        listing = self._api.send("GET", PODS)
        pods = {pod["metadata"]["uid"]: pod for pod in listing["items"]}
        for uid in self._workers.keys() - pods.keys():
            self._forget(uid)
        # Pods that already have an address come first, so that it is not given to another.
        for pod in sorted(pods.values(), key=lambda pod: "podIP" not in pod["status"]):
            self._notice(pod)

        for event, pod in self._api.watch(PODS, listing["metadata"]["resourceVersion"]):
            if event == "DELETED":
                self._forget(pod["metadata"]["uid"])
            else:
                self._notice(pod)

    def _notice(self, pod: Object) -> None:
        uid = pod["metadata"]["uid"]
        if uid not in self._workers:
            self._workers[uid] = Worker(self._api, self._layout, pod, pod["status"].get("podIP") or self._address())
            self._workers[uid].start()
        if "deletionTimestamp" in pod["metadata"]:
            self._workers[uid].terminate(pod["metadata"]["deletionGracePeriodSeconds"])

    def _forget(self, uid: str) -> None:
        if worker := self._workers.pop(uid, None):
            worker.terminate(0)

    def _address(self) -> str:
        taken = {worker.address for worker in self._workers.values()}
        return next(address for address in self._addresses if address not in taken)
