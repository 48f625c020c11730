import re
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pytest
from traffic.conftest import serve
from traffic.log.conftest import database, driver, history, new_database, own_clickhouse, start

from standalone import ANY_PORTS, binary
from testcluster import wait_for

__all__ = ["database", "driver", "history", "new_database", "own_clickhouse", "serve", "start"]
MANUAL = Path(__file__).parents[4] / "docs/console.md"


@dataclass
class Demo:
    url: str
    console_url: str
    output: str


@pytest.fixture(scope="package")
def demo(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Demo]:
    """Started by the manual's own line, and checked to leave nothing behind."""
    [command] = re.findall(r"^penstock (demo.*)", MANUAL.read_text(), re.MULTILINE)
    scratch, output = tmp_path_factory.mktemp("scratch"), tmp_path_factory.mktemp("demo") / "output"
    with output.open("wb") as file:
        arguments = [str(binary()), *command.split(), *ANY_PORTS]
        process = subprocess.Popen(arguments, env={"TMPDIR": str(scratch)}, cwd=scratch, stdout=file, stderr=file)
    try:
        wait_for(lambda: "Try it" in output.read_text() or process.poll() is not None, "the demo", 120)
        found = re.search(r" at (http://\S+)/v1,.*Console at (\S+)/ui", output.read_text(), re.DOTALL)
        assert found, output.read_text()
        yield Demo(found[1], found[2], output.read_text())
        process.terminate()
        assert process.wait(60) == 0
        assert list(scratch.iterdir()) == []
    finally:
        process.kill()
