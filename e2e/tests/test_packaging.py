"""The Tiltfile, the workflows and the release's scripts, as far as they run without Docker and GitHub."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

from installed import program
from testcluster import tools
from testcluster.layout import REPOSITORY

SCRIPTS = REPOSITORY / ".github" / "scripts"
VERSION = tomllib.loads((REPOSITORY / "Cargo.toml").read_text())["workspace"]["package"]["version"]


@pytest.fixture
def execute(tmp_path):
    """Runs a command that finds the tests' helm and shellcheck, and no cluster or settings of the user's."""
    folders = [tools.program("helm").parent, Path(sys.executable).parent, os.environ["PATH"]]
    environment = {"PATH": os.pathsep.join(map(str, folders)), "HOME": str(tmp_path), "TILT_DISABLE_ANALYTICS": "1"}

    def run(*command, cwd=REPOSITORY):
        return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False)

    return run


def operator_container(manifests: str) -> dict:
    (deployment,) = [each for each in yaml.safe_load_all(manifests) if each and each["kind"] == "Deployment"]
    return deployment["spec"]["template"]["spec"]["containers"][0]


def test_tilt_builds_the_image_for_the_operator_and_its_proxies_and_then_applies_the_example(execute):
    done = execute(program("tilt"), "alpha", "tiltfile-result")
    assert done.returncode == 0, done.stderr
    resources = {each["Name"]: each for each in json.loads(done.stdout)["Manifests"]}

    operator = resources["penstock-operator"]
    (image,) = operator["ImageTargets"]
    assert image["BuildDetails"]["dockerfileContents"] == (REPOSITORY / "Dockerfile").read_text()

    # Tilt finds a container's image by itself, but has to be told which argument holds the proxies' image.
    container = operator_container(operator["DeployTarget"]["yaml"])
    (locator,) = operator["DeployTarget"]["imageLocators"]
    position = container["args"].index("--proxy-image") + 1
    assert locator["path"] == f"{{.spec.template.spec.containers[0].args[{position}]}}"
    assert container["args"][position] == container["image"] == f"{image['selector']}:{VERSION}"

    assert resources["example"]["ResourceDependencies"] == ["penstock-operator"]


def test_both_stages_of_the_dockerfile_are_the_same_debian():
    build, last = re.findall(r"^FROM (\S+)", (REPOSITORY / "Dockerfile").read_text(), re.MULTILINE)
    releases = {"bookworm": "debian12", "trixie": "debian13", "forky": "debian14"}
    assert releases[build.rpartition("-")[2]] in last


@pytest.mark.parametrize("folder", [".github/workflows", "examples/github"])
def test_actionlint_finds_nothing_in_the_workflows(execute, folder):
    workflows = sorted((REPOSITORY / folder).glob("*.yaml"))
    assert workflows
    done = execute(program("actionlint"), *workflows)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_tag_of_this_version_can_be_released(execute):
    done = execute(SCRIPTS / "release-version", f"v{VERSION}")
    assert (done.returncode, done.stdout) == (0, f"{VERSION}\n")


@pytest.mark.parametrize(
    ("file", "start", "named"),
    [
        ("Cargo.toml", "version = ", "the version in Cargo.toml"),
        ("charts/penstock/Chart.yaml", "version: ", "the version in Chart.yaml"),
        ("charts/penstock/Chart.yaml", "appVersion: ", "the appVersion in Chart.yaml"),
    ],
)
def test_a_tag_that_differs_from_any_stated_version_is_refused(execute, tmp_path, file, start, named):
    shutil.copy(REPOSITORY / "Cargo.toml", tmp_path)
    shutil.copytree(REPOSITORY / "charts", tmp_path / "charts")
    changed = tmp_path / file
    changed.write_text(re.sub(f"^{start}.*", f'{start}"99.0.0"', changed.read_text(), flags=re.MULTILINE))

    done = execute(SCRIPTS / "release-version", f"v{VERSION}", cwd=tmp_path)

    assert (done.returncode, done.stdout) == (1, "")
    assert f"{named} is 99.0.0" in done.stderr


def test_the_packaged_chart_names_the_published_image(execute, tmp_path):
    done = execute(SCRIPTS / "package-chart", "example.com/team/penstock", tmp_path)
    assert done.returncode == 0, done.stderr

    container = operator_container(execute("helm", "template", tmp_path / f"penstock-{VERSION}.tgz").stdout)
    assert container["image"] == f"example.com/team/penstock:{VERSION}"
    assert container["image"] in container["args"]
