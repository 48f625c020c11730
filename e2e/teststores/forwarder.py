"""One address for several servers, as a Kubernetes Service is."""

import itertools
import socket
import threading
from contextlib import suppress

from .database import HOST


class Forwarder:
    """Gives each new connection to the next of these loopback ports. An open one stays with its server."""

    def __init__(self, *ports: int) -> None:
        self.point_at(*ports)
        self._listener = socket.create_server((HOST, 0))
        self.port: int = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def point_at(self, *ports: int) -> None:
        self._ports = itertools.cycle(ports)

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=_forward, args=(client, next(self._ports)), daemon=True).start()


def _forward(client: socket.socket, port: int) -> None:
    with suppress(OSError), client, socket.create_connection((HOST, port)) as server:
        replies = threading.Thread(target=_copy, args=(server, client), daemon=True)
        replies.start()
        _copy(client, server)
        replies.join()


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(1 << 16):
            sink.sendall(data)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
