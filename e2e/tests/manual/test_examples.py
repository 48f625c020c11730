"""Every example in the manual is validated or run."""

import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[3]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted((ROOT / "docs").glob("*.md")),
    ROOT / "examples/providers/README.md",
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def penstock(*arguments, stdin=None):
    binary = Path(os.environ["PENSTOCK_BIN"]).resolve()
    return subprocess.run([binary, *arguments], cwd=ROOT, input=stdin, capture_output=True, text=True, check=False)


def documents(page):
    return {
        (it["kind"], it["metadata"]["name"]): it for block in blocks(page, "yaml") for it in yaml.safe_load_all(block)
    }


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml")], ids=lambda page: page.name)
def test_a_pages_manifests_are_valid_beside_the_providers_of_the_manual(page):
    together = documents(ROOT / "docs/providers.md") | documents(ROOT / "docs/routing.md") | documents(page)
    result = penstock("validate", "-f", "-", stdin=yaml.safe_dump_all(together.values()))
    assert result.returncode == 0, result.stdout
    assert "warning" not in result.stdout


def test_the_commands_that_need_no_server_succeed():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        shlex.split(line, comments=True) for line in lines if re.match("penstock (validate|explain|digest)", line)
    ]
    assert commands
    for command in commands:
        assert penstock(*command[1:]).returncode == 0, command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor and target.is_file() else []
        anchors = ["", *(re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings)]
        if not target.exists() or anchor not in anchors:
            broken.append(f"{path}#{anchor}")
    assert broken == []


def test_the_guide_for_contributors_names_files_that_exist():
    text = (ROOT / "CONTRIBUTING.md").read_text()
    paths = re.findall(r"[` ]((?:cli|console|crds|e2e|examples|operator|proxy|records|snapshot)/[\w./]+)", text)
    assert len(paths) > 20
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_architecture_page_names_every_crate_and_stage():
    page = (ROOT / "docs/architecture.md").read_text()
    first_files = dict(re.findall(r"^\| `([\w/]+)` \|.*\| (`.*\.rs`.*) \|$", page, re.MULTILINE))
    listed = subprocess.check_output(["cargo", "metadata", "--no-deps", "--format-version=1"], cwd=ROOT)
    manifests = [Path(package["manifest_path"]) for package in json.loads(listed)["packages"]]
    assert set(first_files) == {str(manifest.parent.relative_to(ROOT.resolve())) for manifest in manifests}
    for crate, files in first_files.items():
        for file in re.findall("`(.*?)`", files):
            assert (ROOT / crate / "src" / file).is_file()

    server = ROOT / "proxy/server/src"
    stages = re.findall(r"^\| [A-Z]\w+ \|.*\| `(.*)` \|$", page, re.MULTILINE)
    assert [file for file in stages if not (server / file).is_file()] == []
    for module in re.findall(r"mod (\w+);", (server / "stages/mod.rs").read_text()):
        assert f"stages/{module}.rs" in stages or f"stages/{module}/mod.rs" in stages


def test_every_error_code_is_in_the_manual():
    sources = [path for crate in ("engine", "server") for path in (ROOT / "proxy" / crate / "src").rglob("*.rs")]
    sources = [path for path in sources if path.stem not in ("tests", "testing")]
    codes = {code for path in sources for code in re.findall(r'::new\(\s*\d{3},\s*"(\w+)"', path.read_text())}
    only_in_the_library = {"unknown_pool", "invalid_ca"}
    assert len(codes) > 20
    assert {
        code for code in codes - only_in_the_library if f"`{code}`" not in (ROOT / "docs/api.md").read_text()
    } == set()


def test_cargo_run_knows_which_binary_the_readme_means():
    listed = subprocess.check_output(["cargo", "metadata", "--no-deps", "--format-version=1"], cwd=ROOT)
    assert [it["default_run"] for it in json.loads(listed)["packages"] if it["default_run"]] == ["penstock"]


def test_the_readmes_curl_line_is_answered_by_the_quickstart(run):
    start, curl = (block.strip() for block in blocks(ROOT / "README.md", "sh")[:2])
    gateway = run(ROOT / start.split()[-1])
    command = shlex.split(curl.replace("http://127.0.0.1:4000", gateway.url))
    assert "mock provider" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
