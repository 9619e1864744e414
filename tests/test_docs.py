"""The Python blocks of each page run, in order, as one script."""

import inspect
import re
import shutil
import subprocess
import textwrap
import tomllib
from pathlib import Path

import pytest
from launch import on_one_and_two_ranks, python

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


def cases(page):
    if page.name == "README.md":
        return on_one_and_two_ranks(page, [1, 2], [pytest.mark.real, pytest.mark.oldest])
    if page.name == "tutorial.md":
        return on_one_and_two_ranks(page, [2], [pytest.mark.real])
    return [pytest.param(page, 1, id=page.stem)] if script(page) else []


PAGES = ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))


@pytest.mark.parametrize(("page", "ranks"), [case for page in PAGES for case in cases(page)])
def test_page_runs(page, ranks, tmp_path):
    assert script(page)
    path = tmp_path / f"{page.stem}_md.py"
    path.write_text(script(page), encoding="utf-8")
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")  # Pages name them as from the checkout.
    command = [*python(ranks), path]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr


def arguments(function):
    """The names of those that can be given by position, and of those that cannot."""
    parameters = inspect.signature(function).parameters
    by_keyword = {name for name, it in parameters.items() if it.kind >= it.KEYWORD_ONLY}
    return [name for name in parameters if name not in by_keyword], by_keyword


def test_the_reference_has_every_public_name_and_argument():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in dr.__all__ if f"`{name}" not in text] == []
    for name, listed in re.findall(r"`(\w+)\((.*?)\)`", text):
        if name in dr.__all__:
            before, _, after = listed.partition("*")
            found = re.findall(r"\w+", before), set(re.findall(r"\w+", after))
            assert found == arguments(getattr(dr, name)), name


def test_every_case_key_is_described_and_every_example_is_valid():
    text = (ROOT / "docs/cases.md").read_text(encoding="utf-8")
    for section in (*(field.annotation for field in Settings.model_fields.values()), StageSettings):
        keys = getattr(section, "model_fields", None) or Acquisition.model_fields
        assert [key for key in keys if f"`{key}`" not in text] == []
    for page in ROOT.glob("docs/*.md"):
        for block in re.findall(r"```toml\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
            Settings.model_validate(tomllib.loads(block))
