"""The README's commands run, and so do the manual's examples."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import tred_stages
from tests.manual import blocks, check_names, run_python, run_readme
from tests.support import ROOT
from tred_stages import read_summary

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The tutorial's Python needs its commands, and test_tutorial.py runs both.
WITH_PYTHON = [page for page in PAGES if blocks(page, ("python",)) and page.stem != "tutorial"]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def test_the_readmes_commands_run(tmp_path):
    run_readme(ROOT / "README.md", tmp_path)


def test_the_demo_ends_with_a_picture_and_a_report(tmp_path):
    recipe = re.search(r"^demo:.*\n((?:\t.*\n)+)", (ROOT / "Makefile").read_text(), re.M)[1]
    script = recipe.replace("$(BIN)", shlex.quote(os.path.dirname(sys.executable))).replace("@", "")
    done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert read_summary(tmp_path / "results/sample")["hits"] > 1000
    named = [Path(name) for name in re.findall(r"results/\S+\.(?:png|html)", done.stdout)]
    assert {name.suffix for name in named if (tmp_path / name).exists()} == {".png", ".html"}


@pytest.mark.parametrize("page", WITH_PYTHON, ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    run_python(page, tmp_path, monkeypatch)


@every_page
def test_commands_and_settings_exist(page):
    check_names(page)


@every_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_papers_table_names_functions_that_exist_and_cite_their_equation():
    rows = re.findall(r"^\| (.*?) \| (.*?) \| (.*) \|$", (ROOT / "docs/paper.md").read_text(), re.M)
    assert len(rows) > 10
    for subject, plain, default in rows:
        for file, name in re.findall(r"`(\S+\.py)`: `(\w+)`", f"{plain} {default}"):
            source = (ROOT / "tred_stages" / file).read_text()
            assert re.search(rf"(def|class) {name}\b", source), (file, name)
        if subject.startswith("Eq"):
            source = (ROOT / "tred_stages" / plain.split("`")[1]).read_text()
            assert any(label in source for label in re.findall(r"`\w+`", subject)), subject


def test_the_readme_lists_every_page_and_the_python_page_every_public_name():
    assert [p.name for p in PAGES[1:] if f"(docs/{p.name})" not in PAGES[0].read_text()] == []
    page = (ROOT / "docs/python.md").read_text()
    for name in set(tred_stages.__all__) - {"__version__"}:
        assert re.search(f"`{name}[`(]", page)
        assert getattr(tred_stages, name).__name__ == name
