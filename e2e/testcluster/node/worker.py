"""The life of one Pod: bind it, run it, restart it, report on it, and remove it."""

import logging
import shutil
import threading
import time
from contextlib import suppress

from ..api import Api, Object
from ..errors import ApiError
from ..layout import Layout
from . import NODE, launch
from .container import Container
from .status import PodStatus

TICK_SECONDS = 0.05
RETRY_SECONDS = 0.5
MAX_BACKOFF_SECONDS = 10
# A kubelet allows this much even when a Pod is deleted by force.
MIN_GRACE_SECONDS = 2


class Worker(threading.Thread):
    def __init__(self, api: Api, layout: Layout, pod: Object, address: str) -> None:
        metadata = pod["metadata"]
        super().__init__(name=f"{metadata['namespace']}/{metadata['name']}", daemon=True)
        self.address = address
        self._api, self._layout, self._pod = api, layout, pod
        self._path = f"/api/v1/namespaces/{metadata['namespace']}/pods/{metadata['name']}"
        self._uid = metadata["uid"]
        self._status = PodStatus(pod, address)
        self._reported: Object | None = None
        self._launch: launch.Launch | None = None
        self._container: Container | None = None
        self._start_at = 0.0
        self._grace_seconds: int | None = None

    def terminate(self, grace_seconds: int) -> None:
        self._grace_seconds = max(grace_seconds, MIN_GRACE_SECONDS)

    def run(self) -> None:
        while self._container or self._grace_seconds is None:
            if self._container:
                self._tend(self._container)
            elif not self._status.finished and time.monotonic() >= self._start_at:
                self._start_container()
            # What cannot be reported now is reported when the API server is back.
            with suppress(ApiError):
                self._report()
            time.sleep(TICK_SECONDS)
        self._remove()

    def _start_container(self) -> None:
        self._start_at = time.monotonic() + RETRY_SECONDS
        try:
            self._bind()
            self._launch = self._prepare()
            self._container = Container(self._layout, self._pod, self.address, self._launch)
        except (ApiError, launch.UnrunnableError) as error:
            self._status.cannot_start(str(error))
        else:
            self._status.running(self._container.started_at)

    def _bind(self) -> None:
        if "nodeName" not in self._pod["spec"]:
            binding = {"metadata": {"name": self._pod["metadata"]["name"], "uid": self._uid}, "target": {"name": NODE}}
            try:
                self._api.send("POST", f"{self._path}/binding", binding)
            except ApiError as error:
                # An earlier try may have worked though its answer was lost.
                if error.status != 409:
                    raise
            self._pod["spec"]["nodeName"] = NODE

    def _prepare(self) -> launch.Launch:
        try:
            return launch.prepare(self._api, self._layout, self._pod, self.address)
        except ApiError:
            # A kubelet restarts a container from its caches while the API server is away.
            if self._launch:
                return self._launch
            raise

    def _tend(self, container: Container) -> None:
        if self._grace_seconds is not None:
            container.stop(self._grace_seconds)
        if (code := container.poll()) is None:
            self._status.probed(started=container.started, ready=container.ready)
            return

        logging.info("exited with code %d", code)
        policy = self._pod["spec"]["restartPolicy"]
        again = self._grace_seconds is None and (policy == "Always" or (policy == "OnFailure" and code != 0))
        self._status.exited(code, container.started_at, again=again)
        self._container = None
        self._start_at = time.monotonic() + min(RETRY_SECONDS * 2 ** min(self._status.restarts, 8), MAX_BACKOFF_SECONDS)

    def _report(self) -> None:
        if (status := self._status.render()) != self._reported:
            # The UID keeps this off a new Pod of the same name.
            self._api.send("PATCH", f"{self._path}/status", {"metadata": {"uid": self._uid}, "status": status})
            self._reported = status

    def _remove(self) -> None:
        shutil.rmtree(self._layout.pod_home(self._uid), ignore_errors=True)
        while True:
            try:
                self._api.send("DELETE", self._path, {"gracePeriodSeconds": 0, "preconditions": {"uid": self._uid}})
                return
            except ApiError as error:
                if error.status in (404, 409):
                    return
                time.sleep(RETRY_SECONDS)
