"""The manual runs, prints what it shows, and lists the public interface."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re
import typing

import pytest

import jaxpsh
from docs.tools.blocks import BLOCK, PAGES, ROOT, run, trimmed
from examples import bone_marrow

MODULES = ["core", "datasets", "metrics", "penalties", "simulate", "sklearn", "tuning"]


@pytest.mark.filterwarnings("ignore:3 of 6 centers have no")  # which the tutorial explains
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    results = run(page)
    assert len(results) == page.read_text(encoding="utf-8").count("```python")
    for block, output, figure in results:
        if block["output"] is not None:
            assert output == trimmed(block["output"]), "if the change is right, run `make figures`"
        assert figure is not None or not block["picture"], block["picture"]


def test_every_picture_is_drawn_by_a_block():
    blocks = [(page, x) for page in PAGES for x in BLOCK.finditer(page.read_text(encoding="utf-8"))]
    drawn = [page.parent / block["picture"] for page, block in blocks if block["picture"]]
    assert sorted(drawn) == sorted((ROOT / "docs").rglob("*.png"))


@pytest.mark.parametrize(("file", "entry"), [("README.md", "(docs/{})"), ("mkdocs.yml", ": {}\n")])
def test_the_readme_and_the_site_list_every_page(file, entry):
    text = (ROOT / file).read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if entry.format(page.name) not in text] == []


@pytest.fixture(scope="module")
def reference():
    """What docs/api.md lists, in its order."""
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    paths = []
    for path, options in re.findall(r"^::: (\S+)\n((?:    .*\n)*)", page, re.MULTILINE):
        members = path.islower() and re.search(r"members: \[(.*)\]", options)  # of a module
        paths += [f"{path}.{name}" for name in members[1].split(", ")] if members else [path]
    listed = [pkgutil.resolve_name(":".join(path.rsplit(".", 1))) for path in paths]
    assert len(set(listed)) == len(paths)
    return listed


def members(kind):
    """A class's own public methods and properties."""
    found = {name: getattr(x, "fget", x) for name, x in vars(kind).items() if name[0] != "_"}
    return [x for x in found.values() if inspect.isfunction(x) and "jaxpsh" in x.__module__]


def test_the_reference_lists_exactly_the_public_names(reference):
    """Those are the exported names, and the classes that they return."""
    modules = [jaxpsh, *(getattr(jaxpsh, name) for name in MODULES)]
    exported = [getattr(module, name) for module in modules for name in module.__all__]
    assert {x for x in exported if inspect.ismodule(x)} <= set(modules)
    public = [x for x in exported if not inspect.ismodule(x)]
    for thing in public:  # which grows
        for function in members(thing) if inspect.isclass(thing) else [thing]:
            is_described = inspect.getdoc(function) or f" {function.__name__}: " in thing.__doc__
            assert is_described, f"{function.__qualname__} would be left off the page"
            public += [kind for kind in returned(function) if kind not in public]
    assert set(reference) == set(public)


def returned(function):
    """The classes of jaxpsh in a function's return annotation."""
    hint = function.__annotations__.get("return")
    if isinstance(hint, str):
        try:
            hint = eval(hint, inspect.unwrap(function).__globals__)
        except NameError:  # pandas and matplotlib are imported only for the type checker
            return []
    kinds = [hint, *typing.get_args(hint)]
    return [x for x in kinds if inspect.isclass(x) and x.__module__.startswith("jaxpsh")]


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_released_calls_still_work(reference, release):
    listing = ROOT / "tests" / "data" / f"interface-{release}.txt"
    for line in listing.read_text(encoding="utf-8").splitlines()[1:]:
        name, member, arguments = re.fullmatch(r"(\w+)\.?(\w*)(\(.*\))?", line).groups()
        thing = next(x for x in reference if x.__name__ == name)
        if not arguments:
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
            is_field = member in [field.name for field in fields]
            is_fitted = member.endswith("_") and f"{member}:" in thing.__doc__  # scikit-learn's
            assert not member or hasattr(thing, member) or is_field or is_fitted, line
            continue
        then = inspect.signature(eval(f"lambda {arguments[1:-1]}: 0", vars(jaxpsh))).parameters
        now = dict(inspect.signature(getattr(thing, member) if member else thing).parameters)
        now.pop("self", None)
        positional = [key for key, x in then.items() if x.kind is x.POSITIONAL_OR_KEYWORD]
        assert list(now)[: len(positional)] == positional, line
        for key, x in now.items():
            old = then.get(key)
            if old is None:
                assert x.default is not x.empty, f"{line} now needs {key}"
            else:
                assert (x.kind, x.default) == (old.kind, old.default), line
        assert set(then) <= set(now), line


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(jaxpsh.__path__, "jaxpsh.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def test_the_demo(capsys):
    assert bone_marrow.main().selected == ("disease[AML low]", "disease[AML high]", "fab")
    assert "Risk of relapse" in capsys.readouterr().out


def test_help_shows_signatures_that_can_be_read(reference):
    """Without `from __future__ import annotations`, one ArrayLike unfolds to 300 characters."""
    for thing in reference:
        for function in [thing, *members(thing)] if inspect.isclass(thing) else [thing]:
            if not (inspect.isclass(function) and issubclass(function, Exception)):
                longest = max(
                    map(len, map(str, inspect.signature(function).parameters.values())), default=0
                )
                assert longest < 200, f"{thing.__name__}: {function.__name__}"
