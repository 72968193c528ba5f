"""The manual's examples, run as written. Blocks marked `sh` or `python` run in order, in one folder for each page."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import DATA, EXAMPLES, ROOT

from powerbandit import closed_form

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "(?:sh|python)")], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    shutil.copytree(EXAMPLES, tmp_path / "examples")
    shutil.copy(DATA / "adaptive.csv", tmp_path)
    shutil.copy(DATA / "distal.csv", tmp_path)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, command in (("sh", ["bash", "-ec"]), ("python", [sys.executable, "-c"])):
        if script := "\n".join(blocks(page, language)):
            done = subprocess.run(
                [*command, script], cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
            )
            assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert [
        link for link in re.findall(r"\]\(([\w./-]+)[#)]", page.read_text()) if not (page.parent / link).exists()
    ] == []


@pytest.mark.parametrize("study", sorted(EXAMPLES.glob("*.toml")), ids=lambda study: study.name)
def test_example_studies_are_feasible(study):
    assert 0 < closed_form(study).pi_min < 0.3
