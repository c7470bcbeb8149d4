"""Runs the manual's commands and code, and the examples, as a reader would."""

import importlib
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import diffcb
from diffcb.cli import app
from diffcb.deal.blocks import sort_deals

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A released example must keep working after it is rewritten. Until then it is run once.
SCRIPTS = {
    script.read_text(): script
    for folder in ("tests/data/release/examples", "examples")
    for script in sorted((ROOT / folder).glob("*.py"))
}


def blocks_of(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """A working folder with the examples in it. What pip installs goes there too."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    (tmp_path / "site").mkdir()
    monkeypatch.syspath_prepend(tmp_path / "site")


def by_cost(page):
    is_first_read = page.name in ("README.md", "plugins.md")
    return pytest.param(page, id=page.name, marks=() if is_first_read else pytest.mark.slow)


@pytest.mark.parametrize("page", [by_cost(page) for page in PAGES if blocks_of(page)])
def test_every_block_runs(page, scratch):
    names = {"__name__": "manual"}
    for language, text in blocks_of(page):
        if language == "python":
            importlib.invalidate_caches()
            exec(compile(text, page.name, "exec"), names)
        elif all(line.startswith("diffcb ") for line in text.splitlines()) and "--scheduler" not in text:
            for line in text.splitlines():  # A new process would import and trace everything again.
                done = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
                assert done.exit_code == 0, f"{line}\n{done.output}"
        elif "start.py" not in text:  # CI itself runs through start.py.
            text = text.replace("pip install", "pip install --target site")
            done = subprocess.run(["bash", "-e", "-c", text], capture_output=True, text=True)
            assert done.returncode == 0, f"{text}\n{done.stderr}"


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS.values(), ids=lambda script: script.name)
def test_every_example_runs(script, scratch, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert not re.search(r"^$|\bnan\b", capsys.readouterr().out.replace("\n", " "), re.IGNORECASE)


@pytest.mark.quick
def test_every_link_leads_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.quick
def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/python.md").read_text()))
    assert [name for name in diffcb.__all__ if name not in listed or getattr(diffcb, name) is None] == []


@pytest.mark.quick
def test_each_family_of_term_sheet_has_an_example_that_the_lattice_takes():
    deals = diffcb.load_book(sorted((ROOT / "examples/term-sheets").glob("*.toml")))
    assert len(deals) == 4
    assert sort_deals(deals).errors == {}
