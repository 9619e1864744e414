"""The Python blocks of each page run, in order, as one script."""

import inspect
import re
import shutil
import subprocess
import sys
import textwrap
import tomllib
from pathlib import Path

import pytest
from launch import mpirun

import dolfin_relax as dr
from dolfin_relax.seismic.case.settings import Acquisition, Settings, StageSettings

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def script(page):
    """The page's code, each line of it on the line that it has in the page."""
    text, code = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        code += "\n" * (text.count("\n", 0, block.start(2)) - code.count("\n"))
        code += textwrap.dedent(block[2])
    return code


def run(page, folder, *launcher):
    path = folder / f"{page.stem}_md.py"
    path.write_text(script(page), encoding="utf-8")
    shutil.copytree(ROOT / "meshes", folder / "meshes")  # Pages name them as from the checkout.
    command = [*launcher, sys.executable, path]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr


PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))) if script(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, tmp_path):
    run(page, tmp_path)


def test_the_reference_has_every_public_name_and_argument():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in dr.__all__ if f"`{name}" not in text] == []
    for name, listed in re.findall(r"`(\w+)\((.*?)\)`", text):
        if name in dr.__all__:
            known = inspect.signature(getattr(dr, name)).parameters
            assert set(re.findall(r"\w+", listed)) == set(known), name


def test_every_case_key_is_described_and_every_example_is_valid():
    text = (ROOT / "docs/cases.md").read_text(encoding="utf-8")
    for section in (*(field.annotation for field in Settings.model_fields.values()), StageSettings):
        keys = getattr(section, "model_fields", None) or Acquisition.model_fields
        assert [key for key in keys if f"`{key}`" not in text] == []
    for page in ROOT.glob("docs/*.md"):
        for block in re.findall(r"```toml\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
            Settings.model_validate(tomllib.loads(block))


@pytest.mark.real
def test_tutorial_runs_on_two_ranks(tmp_path):
    assert ROOT / "docs/tutorial.md" in PAGES
    run(ROOT / "docs/tutorial.md", tmp_path, *mpirun(2))
