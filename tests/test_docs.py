"""The code of the README, the manual and the examples runs."""

import re
import runpy
import sys
from pathlib import Path

import pytest

import torchis

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]
SIMULATORS = {"cosmology": "camb", "battery": "pybamm"}  # Packages that the `test` extra leaves out.
EXAMPLES = [
    pytest.param(path, id=path.name, marks=[pytest.mark.slow] * (path.stem in (*SIMULATORS, "lorenz")))
    for path in sorted(ROOT.glob("examples/*.py"))
]


@pytest.fixture(autouse=True)
def _in_a_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        exec(compile(block, str(page), "exec"), namespace)
    if page.name in ("README.md", "index.md"):
        assert namespace["result"].reliable


@pytest.mark.parametrize("example", EXAMPLES)
def test_example(example, monkeypatch, capsys):
    if example.stem in SIMULATORS:
        monkeypatch.setenv("PYBAMM_DISABLE_TELEMETRY", "true")
        pytest.importorskip(SIMULATORS[example.stem])
    monkeypatch.setattr(sys, "argv", [str(example)])
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


def test_every_doubt_is_explained():
    source = "".join(path.read_text("utf-8") for path in ROOT.glob("torchis/**/*.py"))
    explained = set(
        re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/verdicts.md").read_text("utf-8"), re.MULTILINE)
    )
    assert set(re.findall(r'Doubt\(\s*"(\w+)"', source)) == explained


def test_every_public_name_is_in_the_reference():
    listed = set(
        re.findall(r"(?::::|heading:) torchis\.([\w.]+)", (ROOT / "docs/reference.md").read_text("utf-8"))
    )
    methods = {f"methods.{name}" for name in torchis.methods.__all__ if name not in torchis.__all__}
    assert set(torchis.__all__) - {"methods"} | methods <= listed


def test_the_docs_and_examples_import_only_public_names():
    text = "".join(path.read_text("utf-8") for path in [*PAGES, *ROOT.glob("examples/*.py")])
    imports = re.findall(r"^\s*from torchis\.?([\w.]*) import (.+)", text, re.MULTILINE)
    assert imports
    for module, names in imports:
        assert not module or module in torchis.__all__
        assert set(names.split(", ")) <= set(getattr(torchis, module, torchis).__all__)
