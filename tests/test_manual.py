"""The manual runs, prints what it shows, and links to what exists."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jaxpsh
from docs.build_api import page
from examples import bone_marrow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block of Python, and the block of its output if one follows at once.
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_page(path, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(lambda: plt.close("all"))
    x64 = jax.config.jax_enable_x64  # a page may set it for the whole process
    request.addfinalizer(lambda: jax.config.update("jax_enable_x64", x64))
    text, names = path.read_text(encoding="utf-8"), {}
    for code, output in BLOCK.findall(text):
        exec(compile(code, path.name, "exec"), names)
        printed = capsys.readouterr().out
        assert not output or printed == output
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (path.parent / target).exists(), target


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [path.name for path in PAGES[1:] if f"(docs/{path.name})" not in readme] == []


def test_the_api_reference_is_current():
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == page(), "run `make docs`"


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(jaxpsh.__path__, "jaxpsh.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def test_the_demo(capsys):
    assert bone_marrow.main().selected == ("disease[AML low]", "disease[AML high]", "fab")
    assert "Risk of relapse" in capsys.readouterr().out
