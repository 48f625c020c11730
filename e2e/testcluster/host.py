"""Where a cluster's programs run: on this machine as it is, or in the namespaces of a real node."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext


class Host:
    """This machine as it is. `realnode.sandbox.Sandbox` is the other kind."""

    def command(self, command: Sequence[str]) -> list[str]:
        """The command line that runs `command` on this host."""
        return list(command)

    def network(self) -> AbstractContextManager[None]:
        """Within it, the calling thread's new sockets and child processes use this host's network."""
        return nullcontext()
