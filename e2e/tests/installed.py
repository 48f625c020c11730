"""Finds the programs that tests run."""

import shutil
import subprocess
from pathlib import Path

from testcluster.layout import E2E


def program(name: str) -> Path:
    """Redis is the machine's, and any other is one of those that `e2e/programs` installs."""
    folder = None if name.startswith("redis") else subprocess.check_output([E2E / "programs"], text=True).strip()
    found = shutil.which(name, path=folder)
    assert found, f"there is no {name}; e2e/prerequisites says how to get it"
    return Path(found)
