"""Every code block and example of the first release still runs: `python -m pytest tests/first_release.py`.

It reads them from git, so it needs a full clone. Its name keeps it out of the default run.
"""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

RELEASE = "d45f6f9"


def git(*arguments):
    return subprocess.check_output(["git", "-C", Path(__file__).parents[1], *arguments], text=True)


FILES = git("ls-tree", "-r", "--name-only", RELEASE, "README.md", "docs", "examples").split()
TEXTS = {name: git("show", f"{RELEASE}:{name}") for name in FILES if name.endswith((".md", ".py"))}


@pytest.fixture(autouse=True)
def _in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if "```python" in text])
def test_page(page):
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", TEXTS[page], re.DOTALL | re.MULTILINE):
        exec(compile(block, page, "exec"), namespace)


@pytest.mark.parametrize("example", [name for name in TEXTS if name.endswith(".py")])
def test_example(example, tmp_path, monkeypatch, capsys):
    (script := tmp_path / Path(example).name).write_text(TEXTS[example])
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out
