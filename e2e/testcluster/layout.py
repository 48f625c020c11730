"""Where a cluster keeps its files."""

from dataclasses import dataclass
from pathlib import Path

E2E = Path(__file__).resolve().parents[1]
REPOSITORY = E2E.parent
CHART = REPOSITORY / "charts" / "penstock"


@dataclass(frozen=True)
class Layout:
    root: Path

    @property
    def kubeconfig(self) -> Path:
        return self.root / "kubeconfig"

    @property
    def bin(self) -> Path:
        return self.root / "bin"

    @property
    def logs(self) -> Path:
        """Outlives `down`, until the next `up`."""
        return self.root / "logs"

    @property
    def audit_log(self) -> Path:
        return self.logs / "audit.log"

    @property
    def state(self) -> Path:
        """Data and credentials. `down` removes it."""
        return self.root / "state"

    @property
    def pids(self) -> Path:
        return self.state / "pids"

    @property
    def pod_pids(self) -> Path:
        return self.state / "pod-pids"

    def pod_home(self, uid: str) -> Path:
        return self.state / "pods" / uid

    def claim(self, namespace: str, name: str) -> Path:
        """The folder that the node stand-in gives a PersistentVolumeClaim."""
        return self.state / "claims" / namespace / name

    def pod_logs(self, namespace: str) -> Path:
        return self.logs / "pods" / namespace

    def pod_log(self, namespace: str, name: str) -> Path:
        return self.pod_logs(namespace) / f"{name}.log"
